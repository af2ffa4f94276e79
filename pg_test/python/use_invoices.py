"""Calls the manual's function for each token in turn, on two connections that take turns too."""

import json
import sys
from itertools import cycle

import psycopg

from invoices import connect, invoice_ids

request = json.load(sys.stdin)
connections = [connect(request["url"], request["password"]) for _ in range(2)]
results = []
for connection, token in zip(cycle(connections), request["tokens"]):
    seen: list[int] | str
    try:
        seen = invoice_ids(connection, token)
    except psycopg.errors.InvalidAuthorizationSpecification as error:
        seen = str(error)
    after = connection.execute("SELECT count(*), pg_backend_pid() FROM invoices").fetchall()[0]
    results.append({"seen": seen, "afterwards": after[0], "backend": after[1]})
json.dump(results, sys.stdout)
