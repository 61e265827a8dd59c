//! Eight threads want the same slow value. One computes it, and the others wait for that.
//!
//! Start `imipctl up`, set `IMIP_SOCKET` as it says, and run `cargo run -p imip-client --example blocking_cache`.

use std::thread;
use std::time::Duration;

use imip_client::Error;
use imip_client::blocking::Cache;

fn slow_report() -> String {
    println!("computing the report");
    thread::sleep(Duration::from_millis(200));
    "all is well".to_owned()
}

fn main() -> Result<(), Error> {
    let reports = Cache::new("example reports");
    reports.delete("daily")?;
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| println!("{}", reports.get_or_set("daily", Duration::from_secs(60), slow_report)));
        }
    });
    Ok(())
}
