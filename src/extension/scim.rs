//! The one C function of `sql/scim.sql`.

use pgrx::prelude::*;

use crate::{config, pg, records};

// For `cargo pgrx install`, which takes the script from the library.
extension_sql_file!("../../sql/scim.sql", name = "scim", finalize);

/// The worker's review of this session, made now. Unlike a session, a request never outlives its token.
#[pg_extern(sql = false)]
fn scim_token_id() -> Option<String> {
    let is_own = |session: &records::Session| session.pid == pg::process::id() && session.is_issued;
    let session = records::sessions().into_iter().find(is_own)?;
    let holds = pg::now() < session.expires()? && session.review(&config::current()).is_ok();
    holds.then(|| session.token_id.get().into_owned())
}
