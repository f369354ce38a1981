"""A site on a local broker: `python -m tests.bridge.demo FOLDER`, or `make demo-live`.

Yesterday and the day before are played quickly, to give a morning's report. The real `serve` and
`bridge` then take over, and the simulated workshop follows them until Ctrl-C.
"""

import json
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path

from dcdispatch.clock.timeline import HOUR, UTC_ZONE, local, now
from dcdispatch.schedule import attempt
from tests.bridge.benches import command_of
from tests.bridge.broker import MOSQUITTO, Broker, Device
from tests.bridge.simulated_site import SET_POINTS, FastForward, true_values, write_site
from tests.support import COMMAND

MARKER = ".made-by-the-demo"
DAYS_PLAYED = 2
DAYS_OF_VALUES = 30


def _clear(folder):
    if folder.exists() and not (folder / MARKER).exists():
        sys.exit(f"{folder} is there already, and is not the demonstration's. Name another folder.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / MARKER).touch()


def _start(processes, command, case):
    log = processes.enter_context(case.with_name(f"{command}.log").open("w"))
    process = processes.enter_context(subprocess.Popen([*COMMAND, command, case], stderr=log))
    processes.callback(process.terminate)


def _follow(site, device):
    """Let the site live in real time. It reports every two seconds, and obeys the last command."""
    messages = device.messages[SET_POINTS]
    while True:
        site.live_until(now())
        site.report()
        time.sleep(2)
        message = None
        while not messages.empty():
            message = json.loads(messages.get().payload)
        if message:
            site.obey(message)
            why = message["reason"] or message["rule_reason"] or "by the control rule"
            battery = f"{command_of(message) or 0:6.1f} kW at {site.soc:.1%}"
            print(f"{message['at']}  battery {battery}  ({why})", flush=True)


def main(folder):
    if not MOSQUITTO:
        sys.exit("This needs the Mosquitto broker. On Debian, run: sudo apt install mosquitto")
    folder = Path(folder)
    _clear(folder)
    today = local(now(), UTC_ZONE).date()
    first_day = str(today - timedelta(days=DAYS_PLAYED))
    truth = true_values(first_day, DAYS_OF_VALUES)
    with Broker(folder / "broker") as broker, Device(broker, SET_POINTS) as device:
        case = write_site(folder, broker.url, truth, first_day, reports=["day"])
        print(f"Playing the workshop from {first_day} until now. This takes a minute or two.")
        attempt.SETTLING_SECONDS = 0  # Nothing is half-written under the simulated clock.
        past = FastForward(case, truth, device, first_day)
        past.run_until(now() - now() % HOUR)
        print(f"Yesterday's report: {folder}/results/reports/{today - timedelta(days=1)}.html")
        print(f"The case: {case}")
        print(f"Its health: dcdispatch status {folder}/results")
        print(f"Its messages: mosquitto_sub -p {broker.port} -v -t '#'")
        print("The site is now live. Press Ctrl-C to stop.\n", flush=True)
        with ExitStack() as processes, suppress(KeyboardInterrupt):
            _start(processes, "serve", case)
            _start(processes, "bridge", case)
            _follow(past.site, device)


if __name__ == "__main__":
    main(*sys.argv[1:])
