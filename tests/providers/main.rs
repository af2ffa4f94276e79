//! Providers: their keys, their answers and their recipes.

mod discovery;
mod hints;
mod key_cache;
mod online;
mod online_cache;
mod ory_talos;
mod outages;
mod proxy;
mod real_provider;
mod recipes;
mod roachprod;
mod tls;
mod two_providers;
mod unknown_kids;
