//! `pg_bearer setup`, from a cluster as `initdb` leaves it to a real login.

mod files;
mod logins;
mod recipes;

use pg_test::stock::{Layout, Stock};
use pg_test::{Key, claims, issuer};
use serde_json::Value;

/// A stock cluster beside a key on disk, for runs that need no provider.
struct Site {
    stock: Stock,
    key: Key,
}

impl Site {
    fn start(layout: Layout) -> Self {
        let (stock, key) = (Stock::start(layout), Key::new("k", "RS256"));
        stock.cluster.write("../keys/k.pem", key.public_pem());
        Self { stock, key }
    }

    fn token(&self, changes: Value) -> String {
        self.key.sign(&claims(changes))
    }

    /// These options, after those that name the issuer and its key.
    fn options(more: &str) -> String {
        format!("--issuer {} --keys keys {more}", issuer())
    }
}
