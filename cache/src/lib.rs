//! IMIP's cache: the store, its pattern index, shared fetches, cleans and leases.
