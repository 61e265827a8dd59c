//! Caches a page that is built from cached parts, changes one part, and reads the page again.
//!
//! Start `imipctl up`, set `IMIP_SOCKET` as it says, and run `cargo run -p imip-client --example cache`.

use std::sync::Mutex;
use std::time::Duration;

use imip_client::{Cache, Error, cache};
use serde::{Deserialize, Serialize};

const MINUTE: Duration = Duration::from_secs(60);

/// This stands for a database.
static PRICES: Mutex<[u32; 3]> = Mutex::new([250, 1999, 80]);

#[derive(Clone, Serialize, Deserialize)]
struct Product {
    id: usize,
    cents: u32,
}

fn prices() -> std::sync::MutexGuard<'static, [u32; 3]> {
    PRICES.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

async fn product(shop: &Cache, id: usize) -> Product {
    let read = async || {
        println!("  reading product {id} from the database");
        cache::tag(format!("item:{id}"));
        Product { id, cents: prices()[id] }
    };
    shop.get_or_set(&format!("product {id}"), MINUTE, read).await
}

/// The page inherits the tags of the products that it shows.
async fn list_page(shop: &Cache) -> String {
    let render = async || {
        let mut rows = Vec::new();
        for id in 0..3 {
            let Product { id, cents } = product(shop, id).await;
            rows.push(format!("#{id} costs {cents}"));
        }
        rows.join(", ")
    };
    shop.get_or_set("list", MINUTE, render).await
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let shop = Cache::new("example shop");
    shop.clear().await?;
    println!("{}", list_page(&shop).await);
    println!("{}", list_page(&shop).await);

    let change = shop.changing(["item:1"]).await;
    prices()[1] = 1499;
    change.finish().await?;
    println!("{}", list_page(&shop).await);
    Ok(())
}
