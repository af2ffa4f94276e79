//! The rules of `pg_hba.conf` below setup's block, from which its lines would take clients.

use ipnet::IpNet;

use super::server::Server;
use crate::failure::{Failure, Result};

/// Those that keep a client out, less a last one for everybody, and that may match a client of the new lines.
const RESTRICTIONS: &str = "
    SELECT concat(file_name, ' line ', line_number), auth_method FROM pg_hba_file_rules,
        LATERAL (SELECT CASE WHEN netmask IS NOT NULL THEN address::inet & netmask::inet END) a (first)
    WHERE rule_number > (SELECT coalesce(max(rule_number), 0) FROM pg_hba_file_rules
                         WHERE file_name = current_setting('hba_file') AND line_number < $1::integer)
      AND (auth_method IN ('reject', 'cert') OR options::text LIKE '%clientcert=%')
      AND type <> 'local' AND database <> '{replication}' AND (type <> 'hostnossl' OR $2::boolean)
      AND NOT (auth_method = 'reject' AND type IN ('host', 'hostssl') AND database || user_name = '{all,all}'
               AND (address = 'all' OR netmask IN ('0.0.0.0', '::')))
      AND EXISTS (SELECT FROM unnest(user_name) theirs, string_to_table($3, E'\\n') ours
                  WHERE theirs IN ('all', btrim(ours, '\"')) OR theirs ~ '^[+/]' OR ours ~ '^\"?[+/]' OR ours = 'all')
      AND EXISTS (SELECT FROM unnest(string_to_array($4, ' ')::inet[]) ours WHERE CASE
                  WHEN first IS NULL THEN true
                  WHEN family(first) = family(ours) THEN first <<= ours OR host(ours & netmask::inet) = host(first) END)
    ORDER BY rule_number";

/// Fails if the lines would let in whom a `reject` rule keeps out. Returns notes on certificates.
pub(super) fn check(
    server: &Server,
    users: &[String],
    from: &[IpNet],
    is_cleartext: bool,
) -> Result<Vec<String>> {
    let (line, from) = (server.hba.line_numbers().start, Vec::from_iter(from.iter().map(IpNet::to_string)));
    let parameters = [line.to_string(), is_cleartext.to_string(), users.join("\n"), from.join(" ")];
    let mut notes = Vec::new();
    for [place, method] in server.connection.rows(RESTRICTIONS, &parameters.each_ref().map(String::as_str))? {
        if method == "reject" {
            return Err(Failure::refusal(format!("the new line would let in clients that {place} rejects")).hint(format!(
                "Move that rule above line {line}, where it will keep its force; or narrow it, or --users or --from."
            )));
        }
        notes.push(format!("{place} wants a client certificate. The new line comes first, and does not."));
    }
    Ok(notes)
}
