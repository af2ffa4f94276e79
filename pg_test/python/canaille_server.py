"""Runs canaille, a real OpenID provider with no device flow, on loopback for pg_test::oidc::Canaille.

Standard input carries the options as one line of JSON, and standard output the issuer. The process
ends with its input, so it never outlives its parent.
"""

import json
import secrets
import sys
import threading
from typing import Any

from canaille import create_app
from canaille.app import models
from canaille.backends import Backend
from werkzeug.serving import make_server


def populate(options: dict[str, Any]) -> None:
    backend = Backend.instance
    for name in ("alice", "bob"):
        backend.save(models.User(user_name=name, formatted_name=name, password=options["password"]))

    def client(name: str, grants: list[str], audience: list[Any]) -> object:
        new = models.Client(
            client_id=name,
            client_name=name,
            client_secret=options["secret"],
            token_endpoint_auth_method="client_secret_basic",
            redirect_uris=[options["redirect_uri"]],
            grant_types=grants,
            response_types=["code"],
            scope=["openid", "profile", "groups"],
        )
        backend.save(new)
        new.audience = [new, *audience]
        backend.save(new)
        return new

    database = client("postgres", [], [])
    client("psql", ["authorization_code", "refresh_token"], [database])
    client("wiki", ["authorization_code"], [])


def main() -> None:
    options = json.loads(sys.stdin.readline())
    host = f"127.0.0.1:{options['port']}"
    app = create_app(
        {
            "SECRET_KEY": secrets.token_hex(),
            "SERVER_NAME": host,
            "PREFERRED_URL_SCHEME": "https",
            "CANAILLE": {"DATABASE": "memory"},
            "CANAILLE_OIDC": {"ENABLE_OIDC": True},
        }
    )
    with app.app_context():
        populate(options)
    server = make_server("127.0.0.1", options["port"], app, threaded=True, ssl_context=(options["pem"], None))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(json.dumps(f"https://{host}"), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
