-- The functions run with their caller's rights, and nothing is granted to PUBLIC.
-- Logins never depend on anything here.

CREATE SCHEMA bearer;

-- Checking and explaining

CREATE FUNCTION bearer.check_config()
RETURNS TABLE (severity text, subject text, message text, hint text)
LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'check_config_wrapper';

CREATE FUNCTION bearer.explain_login(token text, role text, database text, issuer text DEFAULT NULL)
RETURNS TABLE (step text, ok boolean, detail text)
LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'explain_login_wrapper';

CREATE FUNCTION bearer.explain_connection(token text, role text, database text, issuer text DEFAULT NULL,
                                          address text DEFAULT NULL, tls boolean DEFAULT NULL)
RETURNS TABLE (step text, ok boolean, detail text)
LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'explain_connection_wrapper';

-- Watching

CREATE FUNCTION bearer.keys()
RETURNS TABLE (issuer text, kid text, algorithm text, source text, loaded_at timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'keys_wrapper';
CREATE VIEW bearer.keys AS SELECT * FROM bearer.keys();

CREATE FUNCTION bearer.sessions()
RETURNS TABLE (pid integer, role text, identity text, issuer text, client text, token_id text,
               expires_at timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'sessions_wrapper';
CREATE VIEW bearer.sessions AS SELECT * FROM bearer.sessions();

CREATE FUNCTION bearer.stat_logins()
RETURNS TABLE (issuer text, outcome text, logins bigint, last_at timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'stat_logins_wrapper';
CREATE VIEW bearer.stat_logins AS SELECT * FROM bearer.stat_logins();

-- Issued tokens

CREATE FUNCTION bearer.create_service_account(name text, delegated_from text DEFAULT NULL)
RETURNS void
LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'create_service_account_wrapper';

CREATE FUNCTION bearer.service_accounts()
RETURNS TABLE (name text, delegated_from text)
LANGUAGE c AS 'MODULE_PATHNAME', 'service_accounts_wrapper';
CREATE VIEW bearer.service_accounts AS SELECT * FROM bearer.service_accounts();

CREATE FUNCTION bearer.issue_token(role text, ttl interval DEFAULT '168 hours', name text DEFAULT NULL,
                                   allowed_from cidr[] DEFAULT NULL)
RETURNS TABLE (token_id text, token text, expires_at timestamptz)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'issue_token_wrapper';

CREATE FUNCTION bearer.import_token(role text, sha256 text, ttl interval DEFAULT '168 hours',
                                    name text DEFAULT NULL, allowed_from cidr[] DEFAULT NULL,
                                    OUT token_id text)
LANGUAGE c AS 'MODULE_PATHNAME', 'import_token_wrapper';

CREATE FUNCTION bearer.revoke_token(token_id text)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'revoke_token_wrapper';

CREATE FUNCTION bearer.revoke_tokens(role text)
RETURNS integer
LANGUAGE c AS 'MODULE_PATHNAME', 'revoke_tokens_wrapper';

CREATE FUNCTION bearer.tokens()
RETURNS TABLE (token_id text, role text, name text, status text, issued_by text, issued_at timestamptz,
               expires_at timestamptz, allowed_from text[])
LANGUAGE c AS 'MODULE_PATHNAME', 'tokens_wrapper';
CREATE VIEW bearer.tokens AS
    SELECT token_id, role, name, status, issued_by, issued_at, expires_at,
           allowed_from::pg_catalog.cidr[] AS allowed_from
    FROM bearer.tokens();

-- Default privileges could have granted more than PostgreSQL does by itself.
REVOKE ALL ON SCHEMA bearer FROM PUBLIC;
REVOKE ALL ON ALL TABLES IN SCHEMA bearer FROM PUBLIC;
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA bearer FROM PUBLIC;
