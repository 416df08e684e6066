"""A small shop's webhooks, some of them in trouble, so that the console has something to show."""

import json
import math
import random
import sqlite3
import threading
import time
import urllib.request
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

NAMESPACES = ("shop", "billing", "platform")
# The event types that each namespace's applications post, with their weights.
TRAFFIC = {"shop": {"order.paid": 6, "order.shipped": 4, "customer.updated": 2}, "billing": {"invoice.issued": 1}}
# Deliveries a minute at noon.
USUAL_RATES = {"orders": 16, "order-mail": 6, "crm-sync": 3, "invoices": 2, "data-lake": 20}

TRIGGERS = """
metadata: {name: orders, namespace: shop}
spec:
  description: Paid and shipped orders, for the warehouse
  eventTypes: ["order.*"]
  filter: data.total > 0
  url: RECEIVER/warehouse/orders/{{ .id }}
  history: {retention: 72h}
---
metadata: {name: order-mail, namespace: shop}
spec:
  eventTypes: [order.shipped]
  url: RECEIVER/mail
  payloadTemplate: '{"to": {{ .email }}, "text": "Order {{ .id }} is on its way"}'
---
metadata: {name: crm-sync, namespace: shop}
spec:
  description: Keeps the CRM's contacts current
  eventTypes: [customer.updated]
  url: RECEIVER/crm/contacts
  method: PUT
  retry: {schedule: [2s, 5s, 10m, 1h]}
---
metadata: {name: data-lake, namespace: shop}
spec: {eventTypes: ["*"], url: RECEIVER/lake, cloudEvents: Structured}
---
metadata: {name: invoices, namespace: billing}
spec:
  description: Invoices, for the ledger. Try the path /ledger/v2/invoices, and replay
  eventTypes: ["invoice.*"]
  url: RECEIVER/ledger/v1/invoices
  history: {retention: 72h}
---
metadata: {name: nightly-report, namespace: billing}
spec: {schedules: [{name: nightly, cron: "0 3 * * *", timeZone: Europe/Prague}], url: RECEIVER/reports}
---
metadata: {name: unavailable, namespace: platform}
spec:
  resources: [{apiVersion: apps/v1, kind: Deployment, includeExisting: true}]
  alert: {when: "object.?status.?readyReplicas.orValue(0) < object.spec.replicas", for: 2s}
  url: RECEIVER/pager
---
metadata: {name: chat, namespace: platform}
spec: {eventTypes: ["deploy.*"], secretRefs: [{name: chat}], url: '{{ secret "CHAT_URL" }}'}
"""


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        status, answer = 200, '{"ok":true}'
        if self.path.startswith("/crm"):
            status, answer = 503, '{"error":"maintenance","detail":"The database is being moved"}'
        elif self.path.startswith("/ledger/v1"):
            status, answer = 410, '{"error":"gone","detail":"Version 1 is retired","use":"/ledger/v2/invoices"}'
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer.encode())

    do_PUT = do_POST

    def log_message(self, format: str, *arguments: object) -> None:
        pass


def start_receiver() -> str:
    server = ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def manifests(receiver: str) -> str:
    head = "apiVersion: hookyard.dev/v1alpha1\nkind: WebhookTrigger"
    return "---\n".join(head + part for part in TRIGGERS.replace("RECEIVER", receiver).split("---"))


def make_up_a_day(store: Path) -> None:
    """Gives the charts a past, which a cluster that is a minute old has not. The operator must be stopped."""
    now = int(time.time()) // 60 * 60
    with closing(sqlite3.connect(store)) as db, db:
        for queue, name, state in db.execute("SELECT id, name, state FROM queues").fetchall():
            minutes, hours = [], dict[int, dict[str, int]]()
            for start in range(now - 86_400, now, 60):
                load = 0.6 + 0.4 * math.sin(2 * math.pi * (start - now) / 86_400 + 2)
                count = round(USUAL_RATES.get(name, 0) * load * random.uniform(0.5, 1.5))
                has_broken = now - start < {"crm-sync": 1500, "invoices": 600}.get(name, 0)
                failed = count if has_broken else int(count > 0 and random.random() < 0.01)
                minutes.append({"start": start, "succeeded": count - failed, "failed": failed})
                hour = hours.setdefault(start // 3600, {"start": start // 3600 * 3600, "succeeded": 0, "failed": 0})
                hour["succeeded"] += count - failed
                hour["failed"] += failed
            if name in USUAL_RATES:
                counts = json.dumps({"minutes": minutes[-60:], "hours": list(hours.values())})
                db.execute("INSERT OR REPLACE INTO activity VALUES (?, ?)", (queue, counts.encode()))
                state = {**json.loads(state), "succeeded": sum(hour["succeeded"] for hour in hours.values())}
                db.execute("UPDATE queues SET state = ? WHERE id = ?", (json.dumps(state).encode(), queue))


def post(operator: str, token: str, namespace: str, event_type: str) -> None:
    number = random.randrange(10_000, 99_999)
    total = f"{random.randrange(5, 200)}.{random.choice(['00', '50', '90'])}"
    data = f'{{"id":{number},"total":{total},"currency":"EUR","email":"c{number}@example.com","items":["TEA-12"]}}'
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    request = urllib.request.Request(
        f"{operator}/v1/namespaces/{namespace}/events?type={event_type}", data.encode(), headers
    )
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10).close()


def start_traffic(operator: str, token: str) -> None:
    events = [
        (namespace, name)
        for namespace, types in TRAFFIC.items()
        for name, weight in types.items()
        for _ in range(weight)
    ]
    for event in events * 2:
        post(operator, token, *event)

    def go_on() -> None:
        while True:
            time.sleep(random.uniform(1, 5))
            with suppress(OSError):
                post(operator, token, *random.choice(events))

    threading.Thread(target=go_on, daemon=True).start()
