"""A connection to an MQTT broker, which comes back by itself."""

import os
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

SCHEMES = "mqtt://", "mqtts://"


class Broker:
    """`mqtt://HOST[:PORT]/TOPIC`. A client with a `name` must `acknowledge` each message.

    If it is `lasting`, the broker keeps messages for it while it is away.
    """

    def __init__(self, url: str, tell: Callable[[str, str], None], name: str = "", lasting: bool = False) -> None:
        try:
            from paho.mqtt import client
        except ImportError:
            raise ValueError('MQTT needs the "serve" extra: pip install "onlinekf[serve]"') from None
        scheme, _, rest = url.partition("://")
        address, _, topic = rest.partition("/")
        parts, self.topic = urlsplit(f"//{address}"), unquote(topic) or "#"
        if parts.username:
            raise ValueError("give the user in ONLINEKF_MQTT_USER and ONLINEKF_MQTT_PASSWORD, and not in the address")
        levels = self.topic.split("/")
        if not parts.hostname or "#" in levels[:-1] or any(len(level) > 1 and {*level} & {*"#+"} for level in levels):
            raise ValueError(f"a broker's address is like mqtt://HOST/plant/+/flow or mqtt://HOST/plant/#, not {url!r}")
        self.address = parts.hostname, parts.port or (8883 if scheme == "mqtts" else 1883)
        self.connected, self._tell, self._said = False, tell, ""
        self._client = client.Client(
            client.CallbackAPIVersion.VERSION2, name, clean_session=not lasting, manual_ack=bool(name)
        )
        if user := os.environ.get("ONLINEKF_MQTT_USER"):
            self._client.username_pw_set(user, os.environ.get("ONLINEKF_MQTT_PASSWORD"))
        if scheme == "mqtts":
            self._client.tls_set(os.environ.get("ONLINEKF_MQTT_CA"))
        self._client.reconnect_delay_set(1, 5)
        self._client.max_queued_messages_set(10_000)
        self._client.on_connect, self._client.on_subscribe = self._on_connect, self._on_subscribe
        self._client.on_connect_fail = lambda *_: self._set(
            False, "cannot be reached, or its certificate is not trusted"
        )
        self._client.on_disconnect = lambda *_: self._set(False, "was lost") if self.connected else None

    def _set(self, connected: bool, how: str) -> None:
        if how != self._said:
            where = "the broker at {}:{}".format(*self.address)
            self._tell("note" if connected else "warning", f"{where} {how}" + "; trying again" * (not connected))
        self.connected, self._said = connected, how

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._set(False, f"refused the connection ({reason}): see ONLINEKF_MQTT_USER and ONLINEKF_MQTT_PASSWORD")
        else:
            client.subscribe(self.topic, qos=1)

    def _on_subscribe(self, client: Any, data: Any, number: int, reasons: Any, properties: Any) -> None:
        failed = reasons[0].is_failure
        self._set(not failed, f"refused the topic {self.topic!r}" if failed else f"is sending {self.topic!r}")

    def start(self, receive: Callable[[Any], None]) -> None:
        self._client.on_message = lambda client, data, message: receive(message)
        self._client.connect_async(*self.address, keepalive=30)
        self._client.loop_start()

    def acknowledge(self, message: Any) -> None:
        self._client.ack(message.mid, message.qos)

    def publish(self, topic: str, text: str, qos: int) -> None:
        self._client.publish(topic, text, qos)

    def stop(self) -> None:
        self.connected = False
        self._client.disconnect()
        self._client.loop_stop()
