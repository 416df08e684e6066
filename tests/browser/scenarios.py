"""What people do in the console. tests/integration/console.rs sets each scene, and names it on the command line."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from browser import chromium
from playwright.sync_api import expect

PATIENCE_MS = 90_000


class Scene:
    def __init__(self, page, given):
        self.page, self.given, self.more = page, given, given["more"]
        self.namespace = given["namespace"]

    def go(self, path):
        self.page.goto(self.given["link"] + path.replace("NS", self.namespace))

    def post(self, event_type, data):
        url = f"{self.given['operator']}/v1/namespaces/{self.namespace}/events?type={event_type}"
        headers = {"Authorization": f"Bearer {self.given['token']}", "Content-Type": "application/json"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(url, data.encode(), headers)).close()

    def kubectl(self, *arguments, stdin=None):
        command = [f"{self.given['programs']}/kubectl", "-n", self.namespace, *arguments]
        return subprocess.check_output(command, input=stdin, text=True)

    def spec(self):
        return json.loads(self.kubectl("get", "wht", "orders", "-o", "json"))["spec"]

    def patch(self, **spec):
        self.kubectl("patch", "wht", "orders", "--type=merge", "-p", json.dumps({"spec": spec}))

    def control(self, name):
        return self.page.get_by_role("button", name=name, exact=True).or_(
            self.page.get_by_role("link", name=name, exact=True)
        )

    def press(self, name):
        self.control(name).first.click()

    def fill(self, label, text):
        self.page.get_by_label(label, exact=True).fill(text)

    def sees(self, selector, text):
        expect(self.page.locator(selector)).to_contain_text(text)

    def rows(self, selector, count):
        expect(self.page.locator(f"{selector} tbody tr")).to_have_count(count)

    def apply(self):
        self.press("Dry run")
        self.sees("#outcome", "The dry run has passed")
        self.press("Apply")
        self.page.locator("#state").wait_for()

    def fails_with_no_reload(self, failures):
        self.page.evaluate("window.isTheSamePage = true")
        self.post("orders", '{"total": 19.90}')
        self.rows("#attempts", failures)
        self.sees("#state", "HTTP 410")
        assert self.page.evaluate("window.isTheSamePage")
        self.press("Read the last failure")
        self.sees("#response", '"error": "retired",\n  "since": 1.10')
        self.sees("#request", '"total": 19.90')
        self.sees("h1", "Rejected")


def mend(scene):
    page = scene.page
    scene.go("")
    assert ("ns=" not in page.url) == scene.more["sees_all"]
    if not scene.more["sees_all"]:
        scene.go("triggers")
        scene.sees("#list", "You may not list triggers across all namespaces")
        scene.press(f"Go to {scene.namespace}")
        scene.sees("#list", "No triggers yet")
    scene.press("New trigger")
    scene.fill("Name", "orders")
    scene.fill("Posted event types", "orders")
    scene.fill("URL", scene.given["receiver"] + "retired")
    scene.sees("#preview", "/retired")
    scene.apply()
    scene.sees("#state", "no event yet")

    scene.press("Test")
    scene.fill("Data", '{"n": 2.50}')
    scene.sees("#preview", '"n": 2.50')
    scene.press("Send test")
    scene.sees("#job", "HTTP 410")
    scene.sees("#job", """hookyard test orders --data '{"n": 2.50}'""")
    expect(page.locator("#attempts .tag")).to_have_text("test")

    scene.fails_with_no_reload(2)
    delivery = page.url
    scene.press("Edit the trigger")
    scene.sees("#preview", '"total": 19.90')
    scene.fill("URL", scene.given["receiver"] + "current")
    scene.apply()
    page.goto(delivery)
    scene.press("Replay")
    scene.sees("#job", "done")
    scene.sees("h1", "Delivered")
    expect(page.locator(".timeline li")).to_have_count(2)


def look(scene):
    def are_disabled(*names):
        for name in names:
            expect(scene.control(name)).to_be_disabled()
        scene.sees("#refusals", scene.more["reason"])

    scene.go("")
    are_disabled("New trigger")
    scene.press("orders")
    are_disabled("Test", "Edit", "Retry now", "Suspend", "Show key", "Rotate key", "Delete")
    scene.fails_with_no_reload(scene.more["failures"])
    are_disabled("Replay", "Discard", "Edit the trigger")
    scene.press("Dead letters")
    are_disabled("Replay all", "Discard all")
    scene.go("triggers/NS/orders/edit")
    are_disabled("Dry run")


def operate(scene):
    page = scene.page

    def calls(verb, resource):
        lines = Path(scene.more["audit"]).read_text().splitlines()
        own = [
            json.loads(line) for line in lines if f'"username":"system:serviceaccount:{scene.namespace}:user-' in line
        ]
        return sum(call["verb"] == verb and call.get("objectRef", {}).get("resource") == resource for call in own)

    scene.go("triggers/NS/orders?tab=waiting")
    scene.press("Suspend")
    scene.sees("h1", "Suspended")
    scene.post("orders", "1")
    scene.sees("#waiting", "once resumed")
    scene.press("Resume")
    scene.sees("#waiting", re.compile(r"Awaits a retry.*HTTP 503.*in \d+ (min|h)"))
    scene.press("Retry now")
    scene.sees("#job", "hookyard retry orders")
    page.locator("#waiting a").click()
    expect(page.locator(".timeline li")).to_have_count(2)
    scene.patch(url=scene.given["receiver"] + "current")
    scene.sees("h1", "Delivered")
    scene.press("Resend")
    scene.sees("#job", "Resent 1 event: 1 delivered")
    expect(page.locator(".timeline li")).to_have_count(4)

    # The page is told to update each time that another trigger changes. It must ask the store nothing for that.
    scene.go("triggers/NS/orders")
    scene.sees("#overview", "2 succeeded, 2 failed")
    scene.sees("#overview", "2 delivered")
    other = {"apiVersion": "hookyard.dev/v1alpha1", "kind": "WebhookTrigger", "metadata": {"name": "other"}}
    scene.kubectl("create", "-f", "-", stdin=json.dumps({**other, "spec": scene.spec()}))
    asked = []
    for turn in range(8):
        with page.expect_response(page.url):
            scene.kubectl("label", "wht", "other", f"turn={turn}", "--overwrite")
        asked.append(calls("create", "deliveryqueries"))
    assert asked[0] > 0 and asked[-1] == asked[-4], asked

    assert calls("get", "secrets") == 0
    scene.press("Show key")
    scene.press("Copy the key")
    assert page.evaluate("navigator.clipboard.readText()") == scene.more["key"]
    assert calls("get", "secrets") == 1
    scene.press("Hide it")
    scene.press("Rotate key")
    scene.press("Rotate the key of orders")
    scene.sees("#job", "has a new key")

    scene.press("Delete")
    scene.sees("#command", f"kubectl delete wht orders -n {scene.namespace}")
    scene.press("Delete orders")
    scene.rows("#triggers", 1)
    page.keyboard.press("/")
    page.keyboard.type("nothing like it")
    scene.sees("#list", "Nothing matches")


def bulk(scene):
    page = scene.page
    scene.go("triggers/NS/orders")
    scene.fill("Event type", "order.*")
    page.wait_for_url(re.compile("type=order"))
    expect(scene.control("Next")).to_have_attribute("href", re.compile("type=order"))
    scene.press("Next")
    scene.rows("#attempts", 30)
    expect(page.get_by_label("Event type")).to_have_value("order.*")

    scene.press("Dead letters")
    scene.sees("#letters", "74 dead letters, and 10 more in the store")
    scene.press("Rejected 70")
    scene.press("Next")
    scene.rows("#letters", 20)
    scene.press("Replay all")
    scene.sees("#command", "hookyard replay --all --reason Rejected")
    scene.press("Replay 80 dead letters")
    scene.sees("#job", "80 delivered, 0 failed")

    scene.go("dead-letters?ns=NS&trigger=mail")
    for box in page.locator("input[name=letter]").all()[:2]:
        box.check()
    chosen = [box.input_value() for box in page.locator("input[name=letter]:checked").all()]
    other = page.locator("input[name=letter]:not(:checked)").first.input_value()
    scene.kubectl("annotate", "fd", other.split("/")[1], "hookyard.dev/discard=1")
    scene.rows("#letters", 3)
    assert [box.input_value() for box in page.locator("input[name=letter]:checked").all()] == chosen
    scene.press("Replay selected")
    scene.press("Replay 2 dead letters")
    scene.sees("#job", "2 of 2 requests have ended")
    scene.rows("#letters", 1)
    scene.go("dead-letters?ns=NS&type=ma*")
    scene.press("Discard all")
    scene.press("Discard 1 dead letter")
    scene.sees("#job", "Discarded")
    scene.sees("#list", "Nothing matches")


def edit(scene):
    page, before = scene.page, scene.spec()
    scene.go("triggers/NS/orders/edit")
    scene.sees("#manager", "Flux manages this trigger")
    page.get_by_title("Use this event").click()
    scene.sees("#preview", '"total": 19.90')
    scene.sees("#preview", "X-Token***")
    assert "MARKER" not in page.content()
    scene.press("Dry run")
    scene.sees("#outcome", "It changes nothing")

    scene.fill("Template", '{"a": 1,\n "b": {{ uper .x }}}')
    expect(scene.control("Apply")).to_have_count(0)
    scene.sees("#payloadTemplate-notes", 'line 2, column 10: unknown name "uper"')
    page.get_by_title("Go there").click()
    assert page.evaluate("document.activeElement.value.slice(document.activeElement.selectionStart)") == "uper .x }}}"
    scene.press("Dry run")
    scene.sees("#outcome", "Mend the marked fields")

    template = '{"sum": "{{ .total }}"}'
    scene.fill("Template", template)
    page.get_by_label("interpolateStrings").check()
    scene.sees("#preview", '"sum": 19.90')
    scene.fill("Filter", "data.total > 100")
    scene.sees("#preview", "would not be sent: the filter is false")
    scene.fill("Headers, row 2, name", "X-New")
    scene.fill("Headers, row 2, value", "yes")
    page.get_by_label("Headers, row 3, name").wait_for()
    scene.sees("#preview", "X-Newyes")
    scene.press("Copy as YAML")
    copied = page.evaluate("navigator.clipboard.readText()")
    subprocess.run([scene.more["binary"], "check", "-"], input=copied, text=True, check=True)
    assert "maxInFlight: 3" in copied and "team: shop" in copied and "fluxcd" not in copied and "status" not in copied

    scene.press("Dry run")
    scene.sees("#outcome", "The dry run has passed")
    assert scene.spec() == before
    scene.patch(description="by another")
    scene.press("Apply")
    scene.sees("#outcome", "Someone else has edited this trigger")
    assert scene.spec() == {**before, "description": "by another"}
    scene.apply()
    mine = {"payloadTemplate": template, "interpolateStrings": True, "filter": "data.total > 100"}
    assert scene.spec() == {
        **before,
        **mine,
        "description": "by another",
        "headers": {**before["headers"], "X-New": "yes"},
    }


def audit(scene):
    page, markup, axe = scene.page, scene.more["markup"], Axe()

    def check(shows_markup=True):
        assert page.locator(".planted").count() == 0 and page.locator("script").count() == 1, page.url
        assert not shows_markup or "onerror=alert(1)" in page.locator("main").text_content(), page.url
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            found = [one for one in axe.run(page).response["violations"] if one["impact"] in ("serious", "critical")]
            assert not found, (
                page.url,
                scheme,
                [(one["id"], one["nodes"][0]["html"], one["nodes"][0]["failureSummary"]) for one in found],
            )
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, page.url
        page.set_viewport_size({"width": 1280, "height": 720})

    for path in (
        "triggers?ns=NS",
        "triggers/NS/broken",
        "triggers/NS/broken/edit",
        "triggers/NS/t/test",
        "triggers/NS/t/edit",
    ):
        scene.go(path)
        check()
    for tab, table in (("", "#attempts"), ("waiting", "#waiting"), ("dead-letters", "#letters")):
        scene.go(f"triggers/NS/t?tab={tab}")
        page.locator(f"{table} a.row").first.wait_for()
        check()
        page.locator(f"{table} a.row").first.click()
        scene.sees("#response", "X-Said")
        check()
    letter = page.url
    scene.press("Discard")
    check(shows_markup=False)
    scene.go("triggers/NS/t")
    scene.press("Show key")
    check(shows_markup=False)
    scene.go("dead-letters?ns=NS")
    check()
    for path in (
        "dead-letters?ns=",
        "dead-letters?ns=NS&reason=",
        "triggers/NS/t?since=",
        "triggers?ns=NS&q=",
        "new?ns=",
    ):
        scene.go(path + urllib.request.quote(markup[:60]))
        check(shows_markup=False)

    os.kill(scene.given["operator_pid"], signal.SIGSTOP)
    for path, still_there in (
        ("triggers?ns=NS", "#triggers"),
        ("triggers/NS/t", "#attempts"),
        (letter.removeprefix(scene.given["link"]), "#event .body"),
    ):
        scene.go(path)
        scene.sees("#notices", "The operator does not answer")
        expect(page.locator(still_there)).to_be_visible()
    check()
    os.kill(scene.given["operator_pid"], signal.SIGCONT)
    expect(page.locator("#notices")).to_be_empty()


def main():
    given, complaints = json.load(sys.stdin), []
    expect.set_options(timeout=PATIENCE_MS)
    with chromium() as browser:
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"]).new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("dialog", lambda dialog: complaints.append(dialog.message))
        page.on("request", lambda request: request.url.startswith(given["link"]) or complaints.append(request.url))
        try:
            globals()[sys.argv[1]](Scene(page, given))
        except Exception:
            print(page.url, page.locator("main").inner_text()[:3000], sep="\n")
            raise
    assert not complaints, complaints


if __name__ == "__main__":
    main()
