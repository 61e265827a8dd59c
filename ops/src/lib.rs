//! Ask a process on another server for an object, cached at every hop and never stale after a clean.
