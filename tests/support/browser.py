"""Headless Chromium for pages on loopback."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver
from selenium.common import WebDriverException

from tests.support.broker import wait_until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--window-size=1440,1000",
)


@contextlib.contextmanager
def chromium(profile):
    if not (CHROMIUM and DRIVER):
        leave = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        leave("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if as_root else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


class Page:
    def __init__(self, driver):
        self.driver = driver

    def text(self, name):
        return self.driver.execute_script(f"return document.getElementById('{name}').innerText")

    def shows(self, name, *words):
        wait_until(lambda: all(word in self.text(name) for word in words), 60, f"{words} in {name}")

    def click(self, selector):
        """Lists are rebuilt as news comes, so it may take several tries."""

        def clicked():
            with contextlib.suppress(WebDriverException):
                self.driver.find_element("css selector", selector).click()
                return True

        wait_until(clicked, 60, f"a click on {selector}")

    def visible(self, selector):
        """The texts of the elements that can be seen."""
        script = "return [...document.querySelectorAll(arguments[0])]"
        script += ".filter((one) => one.checkVisibility()).map((one) => one.innerText)"
        return self.driver.execute_script(script, selector)

    def type(self, name, text):
        box = self.driver.find_element("id", name)
        box.clear()
        box.send_keys(text)

    def red_pixels(self):
        """Of the diagram, in the colour that marks a culprit."""
        return self.driver.execute_script("""
            const map = document.getElementById("diagram");
            const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
            return new Uint32Array(data.buffer).filter((pixel) => pixel === 0xff7a5cff).length;
        """)

    def tooltips(self):
        """All that a pointer finds as it sweeps the diagram."""
        return self.driver.execute_script("""
            const [map, tooltip] = ["diagram", "tooltip"].map((id) => document.getElementById(id));
            const { left, right, top, bottom } = map.getBoundingClientRect(), seen = new Set();
            for (let clientX = left; clientX < right; clientX += 18) {
                for (let clientY = top; clientY < bottom; clientY += 18) {
                    map.dispatchEvent(new PointerEvent("pointermove", { clientX, clientY }));
                    if (!tooltip.hidden) seen.add(tooltip.textContent);
                }
            }
            return [...seen];
        """)

    def errors(self):
        lines = self.driver.get_log("browser")  # "rendering" is advice on red_pixels
        return [line["message"] for line in lines if line["source"] != "rendering"]
