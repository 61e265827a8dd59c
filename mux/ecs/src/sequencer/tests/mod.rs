mod random;
mod stories;
mod world;
