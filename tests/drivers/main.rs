//! The token as a password, from each driver.

mod examples;
mod pam;
