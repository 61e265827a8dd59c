//! Serves an object, requests it twice, and cleans it. The two sides would usually be on different servers.
//!
//! Start `imipctl up`, set `IMIP_SOCKET` as it says, and run `cargo run -p imip-client --example serve_and_request`.

use std::time::Duration;

use imip_client::{Client, Error, Offer, Request, Response};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let origin = Client::from_env().await?;
    let requests = origin.incoming(Offer::new(64).with_types(["greeting"])).await?;
    tokio::spawn(requests.serve(async |request| {
        Ok(Response::new(format!("hello, {}", request.identifier())).cache_for(Duration::from_secs(60)))
    }));

    let client = Client::from_env().await?;
    let request = Request::new("greeting", &format!("{} world", origin.server().deployment));
    for _ in 0..2 {
        let response = client.request(request.clone()).await?;
        println!("{:?} from {}", response.body(), response.cache_hit().unwrap_or("the origin"));
    }
    let cleaned = client.clean_request(&request).await?;
    println!("dropped {} copies", cleaned.dropped.unwrap_or(0));
    origin.drain(Duration::from_secs(5)).await;
    Ok(())
}
