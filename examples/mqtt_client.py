"""A device that trimtab tunes: python mqtt_client.py [HOST [PORT]], beside `trimtab run mqtt.toml`."""

import json
import random
import sys
import time

import paho.mqtt.client as mqtt

TOPIC = "trimtab/edge"
setting = {"trial": 0, "values": {"batch": 80}}  # used until the daemon is heard from


def on_setting(client, _, message):
    global setting
    setting = json.loads(message.payload)


def work(batch):
    """Stands in for the real job. Gives its latency, which is least at a batch of 20."""
    time.sleep(0.02)
    return 40 / batch + batch / 10 + random.gauss(0, 0.05)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda client, *_: client.subscribe(f"{TOPIC}/setting", qos=1)
client.on_message = on_setting
client.connect_async(sys.argv[1] if sys.argv[1:] else "127.0.0.1", int(sys.argv[2]) if sys.argv[2:] else 1883)
client.loop_start()
while True:
    began_under = setting  # work counts under the trial that it began under
    loss = work(began_under["values"]["batch"])
    client.publish(f"{TOPIC}/report", json.dumps({"trial": began_under["trial"], "loss": loss}))
