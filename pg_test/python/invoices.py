from psycopg import Connection


def connect(url: str, password: str) -> Connection:
    # Without autocommit, the block below could be a mere savepoint, and the token would outlast it.
    # PgBouncer before 1.21 does not keep prepared statements apart.
    return Connection.connect(url, password=password, autocommit=True, prepare_threshold=None)


def invoice_ids(connection: Connection, token: str) -> list[int]:
    with connection.transaction():
        connection.execute("SELECT bearer.use_token(%s)", [token])
        rows = connection.execute("SELECT id FROM invoices ORDER BY id")
        return [row[0] for row in rows]
