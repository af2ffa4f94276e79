//! Checking the set-up, explaining a login, and the views.

mod check_config;
mod explain_login;
mod views;
