//! The bodies of requests and responses, and a timeout on their silence.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::time::{Instant, Sleep, sleep};

pub(crate) type BoxError = Box<dyn Error + Send + Sync>;
/// What polling a body gives.
pub(crate) type NextFrame = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// A body that is either at hand or still arriving.
#[derive(Debug)]
pub(crate) enum Body {
    Whole(Bytes),
    Stream(BoxBody<Bytes, BoxError>),
}

/// Nothing of a body has come for this long.
#[derive(Debug, thiserror::Error)]
#[error("nothing came for {0:?}")]
pub(crate) struct Silence(Duration);

/// A body from the network. The timeout runs only while its reader waits, so a slow reader does not trip it.
pub(crate) struct TimedBody {
    source: Incoming,
    timeout: Duration,
    timer: Pin<Box<Sleep>>,
    is_waiting: bool,
    /// Ends the body early, as if it were complete.
    cutoff: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
}

/// A body that tells `observer` whether each poll has found something.
struct ObservedBody<F> {
    source: Body,
    observer: F,
}

impl Body {
    pub(crate) fn stream(source: impl HttpBody<Data = Bytes, Error = BoxError> + Send + Sync + 'static) -> Self {
        if source.is_end_stream() { Self::default() } else { Self::Stream(source.boxed()) }
    }

    /// Calls `observer` after each poll of a body that is still arriving, with whether the poll found something.
    pub(crate) fn observed(self, observer: impl FnMut(bool) + Send + Sync + Unpin + 'static) -> Self {
        match self {
            Self::Whole(_) => self,
            Self::Stream(_) => Self::stream(ObservedBody { source: self, observer }),
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(stream) => Pin::new(stream).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(stream) => stream.size_hint(),
        }
    }
}

impl TimedBody {
    pub(crate) fn new(source: Incoming, timeout: Duration) -> Self {
        Self { source, timeout, timer: Box::pin(sleep(timeout)), is_waiting: false, cutoff: None }
    }

    pub(crate) fn until(self, cutoff: impl Future<Output = ()> + Send + Sync + 'static) -> Self {
        Self { cutoff: Some(Box::pin(cutoff)), ..self }
    }
}

impl HttpBody for TimedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        if self.cutoff.as_mut().is_some_and(|cutoff| cutoff.as_mut().poll(context).is_ready()) {
            self.cutoff = Some(Box::pin(std::future::ready(())));
            return Poll::Ready(None);
        }
        if let Poll::Ready(frame) = Pin::new(&mut self.source).poll_frame(context) {
            self.is_waiting = false;
            return Poll::Ready(frame.map(|frame| frame.map_err(Into::into)));
        }
        if !std::mem::replace(&mut self.is_waiting, true) {
            let deadline = Instant::now() + self.timeout;
            self.timer.as_mut().reset(deadline);
        }
        self.timer.as_mut().poll(context).map(|()| Some(Err(Silence(self.timeout).into())))
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

impl<F: FnMut(bool) + Unpin> HttpBody for ObservedBody<F> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let frame = Pin::new(&mut self.source).poll_frame(context);
        (self.observer)(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
