"""An OIDC provider's token endpoint on loopback, whose signed tokens Apache Kafka checks."""

import base64
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import orjson

from tests.support.certificates import make_certificate

AUDIENCE, SCOPE = "kafka", "events.write rankings.read"
CLIENT, SECRET = "dropvote", "correct-horse"


def _base64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def write_key_set(key, file):
    """Write the public half of an RSA key as a JSON Web Key Set."""
    modulus = subprocess.check_output(["openssl", "rsa", "-in", key, "-noout", "-modulus"])
    n = _base64(bytes.fromhex(modulus.decode().partition("=")[2]))
    public = {"kty": "RSA", "kid": "1", "alg": "RS256", "n": n, "e": "AQAB"}
    file.write_bytes(orjson.dumps({"keys": [public]}))


class TokenEndpoint:
    """Serves over TLS, to one client, tokens that last `life` seconds. Clear `up` for an outage."""

    def __init__(self, directory, key, life):
        self.key, self.life, self.up, self.issued = key, life, True, 0
        self.ca_file = str(make_certificate(directory, "provider"))
        endpoint = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                status, answer = endpoint._answer(self.headers["Authorization"], form)
                body = orjson.dumps(answer)
                self.send_response(status)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *arguments):
                pass

        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.ca_file, directory / "provider.key")
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self._server.server_port}/token"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def _answer(self, authorization, form):
        if not self.up:
            return 503, {"error": "temporarily_unavailable"}
        if authorization != "Basic " + base64.b64encode(f"{CLIENT}:{SECRET}".encode()).decode():
            return 401, {"error": "invalid_client"}
        if form != {"grant_type": ["client_credentials"], "scope": [SCOPE]}:
            return 400, {"error": "invalid_scope"}
        now = int(time.time())
        claims = {"sub": CLIENT, "aud": AUDIENCE, "iat": now, "exp": now + 1 + self.life}
        parts = ({"alg": "RS256", "kid": "1"}, claims)
        signed = ".".join(_base64(orjson.dumps(part)) for part in parts)
        sign = ["openssl", "dgst", "-sha256", "-sign", self.key]
        token = f"{signed}.{_base64(subprocess.check_output(sign, input=signed.encode()))}"
        self.issued += 1
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.life}

    def environment(self, kafka):
        return {
            "DROPVOTE_BROKER": kafka.oauth_address,
            "DROPVOTE_TLS_CA": kafka.secure.ca_file,
            "DROPVOTE_SASL_MECHANISM": "oauthbearer",
            "DROPVOTE_SASL_USERNAME": CLIENT,
            "DROPVOTE_SASL_PASSWORD": SECRET,
            "DROPVOTE_SASL_TOKEN_URL": self.url,
            "DROPVOTE_SASL_TOKEN_CA": self.ca_file,
            "DROPVOTE_SASL_SCOPE": SCOPE,
            "DROPVOTE_SASL_EXTENSION": "logicalCluster=lkc-1,identityPoolId=pool-2",
        }

    def close(self):
        self._server.shutdown()
        self._server.server_close()
