"""The page in headless Chromium, worked by a script that is appended to it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from waveforms.report.page import write_report

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --window-size=1100,900 "
    "--virtual-time-budget=20000 --dump-dom"
)
USER = """<script>
addEventListener("load", async () => {
  const input = document.querySelector("input"), play = document.querySelector("button");
  const all = selector => [...document.querySelectorAll(selector)];
  const look = () => ({
    moment: +input.value, button: play.textContent, readout: all(".readout")[0].textContent,
    ions: all(".ion").map(element => element.getBoundingClientRect().x),
    well: all(".well")[0].getAttribute("points"), cursor: all(".timed i")[0].getBoundingClientRect().x,
    fills: all(".electrode").map(element => getComputedStyle(element).fill),
  });
  const wait = time => new Promise(done => setTimeout(done, time));
  const seen = {start: look(), shown: input.offsetWidth > 0};
  input.value = input.max; input.dispatchEvent(new Event("input")); seen.end = look();
  play.click(); await wait(1000); seen.playing = look();
  play.click(); seen.paused = look(); await wait(1000); seen.later = look();
  play.click(); await wait(10000); seen.over = look();
  seen.broken = all("img").filter(element => !element.naturalWidth).length;
  seen.names = all(".electrode title").map(element => element.textContent);
  document.body.textContent = "SEEN" + JSON.stringify(seen) + "SEEN";
  console.log("done");
});
</script>"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="there is no Chromium on PATH")


def browse(record, folder):
    """What the script saw. The console must hold nothing but its last word."""
    page = folder / "report.html"
    write_report(record, page)
    page.write_text(page.read_text(encoding="utf-8") + USER, encoding="utf-8")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *FLAGS.split(), *as_root, f"--user-data-dir={folder / 'profile'}", page.as_uri()]
    run = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", timeout=120, check=True
    )
    console = re.findall(r':CONSOLE[^\]]*\] "(.*?)", source', run.stderr)
    assert console == ["done"]
    return json.loads(html.unescape(run.stdout.split("SEEN")[1]))


def test_the_slider_and_the_button_turn_the_well_of_one_ion(built, tmp_path):
    record = built("names")
    seen = browse(record, tmp_path)
    start, end, playing = seen["start"], seen["end"], seen["playing"]
    assert (seen["shown"], seen["broken"]) == (True, 0)
    assert seen["names"] == ["RF", *(line.electrode for line in record.rig.lines)]
    assert start["well"] != end["well"]
    assert start["fills"] != end["fills"]
    assert start["cursor"] < playing["cursor"] < end["cursor"]
    assert (playing["button"], seen["paused"]["button"]) == ("Pause", "Play")
    assert seen["later"] == seen["paused"]
    assert seen["over"] == end


def test_two_ions_part_on_the_screen(built, tmp_path):
    seen = browse(built("separation"), tmp_path)
    start, end = seen["start"], seen["end"]
    assert end["ions"][0] + 50 < start["ions"][0] < start["ions"][1] < end["ions"][1] - 50
    assert re.search(r"ion 1 at \(-70\.0.*ion 2 at \(70\.0.*\nmodes at (\d\.\d+,? ){6}MHz", end["readout"])
