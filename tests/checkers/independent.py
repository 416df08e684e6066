"""Checks that share no code with Hookyard. The function named on the command line gets standard input as JSON."""

import datetime
import hashlib
import hmac
import html.parser
import json
import sys
import urllib.parse
import urllib.request
from typing import Any

import jsonschema  # type: ignore[import-untyped]
import jwt
import openapi_spec_validator
from cloudevents.core.bindings.http import HTTPMessage, from_http_event, to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent
from standardwebhooks import Webhook, WebhookAsymmetric

Json = Any


def send_with_sdk(given: Json) -> Json:
    answers = []
    for mode, encode in (("binary", to_binary_event), ("structured", to_structured_event)):
        attributes = {"type": given["type"], "source": "sdk", "id": mode, "subject": 'caf\u00e9 "1"'}
        message = encode(CloudEvent({**attributes, "datacontenttype": "application/json"}, given["data"]))
        headers = {**message.headers, "Authorization": f"Bearer {given['token']}"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        answers.append(json.load(opener.open(urllib.request.Request(given["url"], message.body, headers))))
    return answers


def read_with_sdk(request: Json) -> Json:
    event = from_http_event(HTTPMessage(request["headers"], request["body"].encode()))
    return {"id": event.get_id(), "type": event.get_type(), "subject": event.get_subject(), "data": event.get_data()}


def post_with_sdk(given: Json) -> Json:
    """Posts each event in the mode that it names. Returns what the SDK reads from what it sent."""
    opener, events = urllib.request.build_opener(urllib.request.ProxyHandler({})), []
    for case in given["events"]:
        attributes = {**case["attributes"], "time": datetime.datetime.fromisoformat(case["attributes"]["time"])}
        encode = to_binary_event if case["mode"] == "Binary" else to_structured_event
        message = encode(CloudEvent(attributes, bytes(case["bytes"]) if "bytes" in case else case["data"]))
        headers = {**message.headers, "Authorization": f"Bearer {given['token']}"}
        opener.open(urllib.request.Request(given["url"], message.body, headers))
        events.append(whole_event(message))
    return events


def read_whole_with_sdk(requests: Json) -> Json:
    return [whole_event(HTTPMessage(request["headers"], bytes(request["body"]))) for request in requests]


def whole_event(message: HTTPMessage) -> Json:
    """Binary mode has no types, so attributes are text, and data that is not JSON is its bytes."""
    event = from_http_event(message)
    data: Json = event.get_data()
    if not isinstance(data, dict):
        data = list(data.encode() if isinstance(data, str) else data or b"")
    return {"data": data, **{name: str(value) for name, value in event.get_attributes().items()}}


def verify_standard(given: Json) -> Json:
    return Webhook(given["key"]).verify(given["request"]["body"], given["request"]["headers"])


def verify_asymmetric(given: Json) -> Json:
    verifier = WebhookAsymmetric(given["signing"]["endpointId"], [given["signing"]["publicKey"]])
    return verifier.verify(given["request"]["body"], given["request"]["headers"])


def vendor_signature(given: Json) -> Json:
    """The signature header that a vendor's receiver expects, by name."""
    key, body, headers = given["key"].encode(), given["request"]["body"].encode(), given["request"]["headers"]

    def mac(message: bytes) -> str:
        return hmac.new(key, message, hashlib.sha256).hexdigest()

    time = headers["webhook-timestamp"]
    return {
        "x-signature-256": mac(body),
        "x-satori-signature": f"t={time},sig={mac(time.encode() + b'.' + body)}",
        "unidy-webhook-signature": hashlib.sha256(key + body).hexdigest(),
        "x-upstack-signature": f"sha256={mac(body)}",
    }


def verify_token(given: Json) -> Json:
    key = jwt.PyJWKSet.from_dict(given["jwks"])[jwt.get_unverified_header(given["token"])["kid"]]
    required = {"require": ["exp", "iat", "jti", "sub"]}
    return jwt.decode(given["token"], key, ["ES256"], required, audience=given["audience"], issuer="hookyard")  # type: ignore[arg-type]


def hold_to_openapi(given: Json) -> None:
    """Each answer must be one that the document gives for its route, and have no field that the document lacks."""

    def closed(part: Json) -> Json:
        if not isinstance(part, dict):
            return part
        fields = {key: closed(value) for key, value in part.items()}
        return {"additionalProperties": False, **fields} if "properties" in part else fields

    openapi_spec_validator.validate(given["document"])
    document = closed(given["document"])
    for answer in given["answers"]:
        described = document["paths"][answer["path"]][answer["method"]]["responses"][str(answer["status"])]
        if "$ref" in described:
            described = document["components"]["responses"][described["$ref"].split("/")[-1]]
        media_type = answer["contentType"].split(";")[0]
        body = json.loads(answer["body"]) if media_type.endswith("json") else answer["body"]
        jsonschema.validate(body, {**described["content"][media_type]["schema"], "components": document["components"]})


def parse_urls(urls: Json) -> Json:
    def parts(url: urllib.parse.SplitResult) -> Json:
        segments = [urllib.parse.unquote(segment) for segment in url.path.split("/")]
        return [url.scheme, url.netloc, segments, parse_forms([url.query])[0], url.fragment]

    return [parts(urllib.parse.urlsplit(url)) for url in urls]


def parse_forms(forms: Json) -> Json:
    return [urllib.parse.parse_qsl(form, keep_blank_values=True, strict_parsing=True) for form in forms]


def parse_json(texts: Json) -> Json:
    return [json.loads(text) for text in texts]


class Tokens(html.parser.HTMLParser):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.found: list[Json] = []
        self.feed(text)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.found.append([tag, dict(attrs)])

    def handle_data(self, data: str) -> None:
        self.found.append(data)


def parse_html(texts: Json) -> Json:
    return [Tokens(text).found for text in texts]


if __name__ == "__main__":
    json.dump(globals()[sys.argv[1]](json.load(sys.stdin.buffer)), sys.stdout)
