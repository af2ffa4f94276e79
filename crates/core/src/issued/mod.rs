//! Tokens that the cluster issues itself. A role's [label](crate::label) holds their digests.

mod issue;
mod token_text;

pub use issue::{Issuing, Request};
pub use token_text::TokenText;
