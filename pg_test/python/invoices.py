from psycopg import Connection


def invoice_ids(connection: Connection, token: str) -> list[int]:
    with connection.transaction():
        connection.execute("SELECT bearer.use_token(%s)", [token])
        rows = connection.execute("SELECT id FROM invoices ORDER BY id")
        return [row[0] for row in rows]
