"""Sends one alarm to a destination: a webhook, or any service that the Apprise library knows.

A URL is often a secret in itself, and libraries repeat URLs in their errors. So logs name a
destination by its position on the command line, and never quote a library's error text.
"""

import asyncio
import logging
from typing import Any, Literal, NamedTuple, Protocol
from urllib.parse import urlencode

import aiohttp
import orjson
from yarl import URL

from wearcast.errors import UsageError
from wearcast.fleet_status.formatting import RULE_NAMES, TimeAxis

_TIMEOUT_S = 20.0
_BUSY_OR_DOWN = (408, 425, 429, 502, 503, 504)
_MAX_RETRY_AFTER_S = 600.0


class DeliveryFailure(NamedTuple):
    """Says why an alarm was not delivered, and how long the destination asked to be left alone.

    `kind` is "down" if the destination is unavailable, "refused" if it rejected this alarm and will
    do so again, and "unclear" if it may be either.
    """

    kind: Literal["down", "refused", "unclear"]
    reason: str
    retry_after_s: float = 0.0


class Destination(Protocol):
    """Defines a place that alarms are sent to. `name` is safe to log; `url` is not."""

    name: str
    url: str

    async def send(self, alarm: dict[str, Any]) -> DeliveryFailure | None:
        """Try once to deliver an alarm record. Return None on success, or else the failure."""


class Webhook:
    """Delivers each alarm record to a URL, as JSON in an HTTP POST.

    `number` says which `--webhook` option gave the URL. Logs show that in place of the URL.
    """

    def __init__(self, url: str, number: int) -> None:
        self.name, self.url = f"--webhook {number}", url
        try:
            parsed = URL(url)
            is_valid = parsed.scheme in ("http", "https") and bool(parsed.host)
        except ValueError:
            is_valid = False
        if not is_valid:
            raise UsageError(
                f"{self.name} is no http:// or https:// URL. Use --to for other services."
            )

    async def send(self, alarm: dict[str, Any]) -> DeliveryFailure | None:
        """POST the alarm as JSON. Return None on a 2xx answer, or else how delivery failed."""
        headers = {"Content-Type": "application/json"}
        timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
        try:
            # A redirect would turn the POST into a GET, whose success would lose the alarm.
            async with (
                aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
                session.post(
                    self.url, data=orjson.dumps(alarm), headers=headers, allow_redirects=False
                ) as reply,
            ):
                status, pause = reply.status, reply.headers.get("Retry-After", "")
        except aiohttp.ClientSSLError:
            return DeliveryFailure(
                "down", "its certificate is not trusted, or it does not speak TLS"
            )
        except aiohttp.ClientConnectorError:
            return DeliveryFailure("down", "nothing answers there")
        except TimeoutError:
            return DeliveryFailure("unclear", f"no answer in {_TIMEOUT_S:g} s")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return DeliveryFailure("unclear", f"the request broke off ({type(error).__name__})")
        if 200 <= status < 300:
            return None
        reason = f"it answered {status}"
        if status in _BUSY_OR_DOWN:
            asked_s = float(pause) if pause.isdecimal() else 0.0
            return DeliveryFailure("down", reason, min(asked_s, _MAX_RETRY_AFTER_S))
        return DeliveryFailure("refused" if status < 500 else "unclear", reason)


class AppriseService:
    """Delivers each alarm as a title and a text to mail, chat or a pager, through Apprise.

    `number` says which `--to` option gave the URL. Logs show that in place of the URL. `page` is
    the address of `wearcast serve`, to which the text links if it is given.
    """

    def __init__(self, url: str, number: int, page: str | None) -> None:
        import apprise

        for library in ("apprise", "urllib3"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self.url, self._page = url, page
        self._apprise = apprise.Apprise(asset=apprise.AppriseAsset(app_id="Wearcast"))
        if not self._apprise.add(url):
            raise UsageError(
                f"--to {number} is no URL that Apprise knows, such as mailto://USER:PASSWORD@HOST "
                "or slack://A/B/C. Its documentation gives the form for each service."
            )
        self.name = f"--to {number} ({self._apprise[0].service_name})"

    async def send(self, alarm: dict[str, Any]) -> DeliveryFailure | None:
        """Send the alarm's title and text through Apprise. Return None, or the failure."""
        level = {"critical": "failure", "warning": "warning"}[alarm["severity"]]
        title, body = describe_alarm(alarm, self._page)
        is_sent = await asyncio.to_thread(
            self._apprise.notify,
            body,
            title,
            notify_type=level if alarm["state"] == "firing" else "success",
            # This makes Apprise escape names for a service that takes markup.
            body_format="text",
        )
        return (
            None
            if is_sent
            else DeliveryFailure("unclear", "it is out of reach, or refused the message")
        )


def describe_alarm(alarm: dict[str, Any], page: str | None) -> tuple[str, str]:
    """Return the title and the body of the notification for an alarm record.

    `page` is the address of `wearcast serve`. If it is given, the body links to the asset there.
    """
    state = alarm["severity"].upper() if alarm["state"] == "firing" else "Resolved"
    subject = f"{alarm['asset']} ({alarm['monitor']})"
    title = f"{state}: {RULE_NAMES[alarm['rule']]} on {subject}"
    time, dates = alarm["time"], TimeAxis(True, "s")
    when = (
        f"{dates.format_ticks(dates.ticks(time))} UTC"
        if isinstance(time, str)
        else f"at time {time:,g}"
    )
    # A pager may show the text alone.
    lines = [f"{subject}, {when}: {alarm['message']}"]
    if page:
        fragment = urlencode({"asset": alarm["asset"], "part": alarm["monitor"]})
        lines.append(f"{page.rstrip('/')}/#{fragment}")
    return "".join(c if c.isprintable() else " " for c in title), "\n".join(lines)
