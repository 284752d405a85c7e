"""Verifies a response by docs/names-wire.md, with none of farthing's code.

Usage: verify.py L.P LOCATION TARGET
"""

import base64
import hashlib
import sys
from dataclasses import dataclass
from email.message import Message
from typing import Any
from urllib.request import ProxyHandler, build_opener

import http_sf
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from http_message_signatures import HTTPMessageVerifier, MappingKeyResolver, algorithms


@dataclass
class Request:
    method: str
    url: str
    headers: Message


@dataclass
class Response:
    request: Request
    status_code: int
    headers: Message


def main(name: str, location: str, target: str) -> None:
    with build_opener(ProxyHandler({})).open(location + target) as answer:
        request = Request("GET", f"http://{name}.idicn.org{target}", Message())
        response = Response(request, answer.status, answer.headers)
        body = answer.read()

    key = member(response, "Idicn", "key")
    principal = base64.b32encode(hashlib.sha256(key).digest()).decode().rstrip("=").lower()
    if principal != name.split(".")[1]:
        sys.exit("the key does not hash to P")
    keys = {principal: Ed25519PublicKey.from_public_bytes(key)}
    HTTPMessageVerifier(
        signature_algorithm=algorithms.ED25519,
        key_resolver=MappingKeyResolver(public_keys=keys, private_keys={}),
    ).verify(response, expect_tag="idicn-1", require_components=REQUIRED)
    if hashlib.sha256(body).digest() != member(response, "Repr-Digest", "sha-256"):
        sys.exit("the body does not have the signed digest")
    sys.stdout.buffer.write(body)


def member(response: Response, field: str, key: str) -> bytes:
    members: Any = http_sf.parse(response.headers[field].encode(), tltype="dictionary")
    return bytes(members[key][0])


REQUIRED = ('"@authority";req', '"@path";req', '"@query";req', "@status", "repr-digest", "idicn")

if __name__ == "__main__":
    main(*sys.argv[1:])
