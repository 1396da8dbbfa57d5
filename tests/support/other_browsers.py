"""Firefox by Marionette, and WebKitGTK and Chromium by WebDriver, behind one interface. All stay on loopback."""

import json
import os
import select
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from marionette_driver.errors import MarionetteException
from marionette_driver.marionette import Marionette
from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.chromium.remote_connection import ChromiumRemoteConnection
from selenium.webdriver.remote.client_config import ClientConfig
from selenium.webdriver.remote.remote_connection import RemoteConnection
from urllib3.exceptions import ReadTimeoutError

from tests.support.portal import QUIET
from tests.support.servers import Process, Stub, eventually, free_port
from tests.support.services import program

LOOPBACK = ["localhost", "127.0.0.1", "127.0.0.2"]  # the first covers the names under it
CAPABILITIES = {"acceptInsecureCerts": True, "pageLoadStrategy": "none"}
TEXTS = """return [...document.querySelectorAll(arguments[0])]
    .filter((each) => each.getClientRects().length).map((each) => each.textContent)"""


class View:
    """The current tab, or the frame with this index among those that it shows."""

    def __init__(self, browser, index=None):
        self.browser, self.index = browser, index

    def _enter(self):
        driver = self.browser.driver
        self.browser.switch_to_frame(None)
        if self.index is not None:
            self.browser.switch_to_frame(driver.find_element("xpath", f"(//body//iframe)[{self.index + 1}]"))
        return driver

    def run(self, script, *arguments):
        return self.browser.execute(self._enter(), script, arguments)

    def _until(self, attempt, what):
        """No command waits for a page to load, so each can meet a document that is not there yet, or is leaving."""
        deadline, error = time.monotonic() + 30, None
        while time.monotonic() < deadline:
            try:
                if value := attempt():
                    return value
            except (MarionetteException, WebDriverException, ReadTimeoutError) as raised:
                error = raised
            time.sleep(0.05)
        shown = "missing"
        with suppress(MarionetteException, WebDriverException):
            shown = self.run("return [location.href, document.body?.innerText]")
        raise AssertionError(f"{what} did not come. The page is {shown}") from error

    def wait_for(self, expression):
        return self._until(lambda: self.run(f"return {expression}"), expression)

    def expect(self, selector, text):
        self._until(lambda: text in (self.run(TEXTS, selector) or ()), f"{text!r} in {selector}")

    def _find(self, xpath):
        def shown():
            ready = self.run("return document.readyState") == "complete"
            return ready and self.browser.driver.find_element("xpath", xpath)

        return self._until(shown, xpath)

    def click(self, label):
        self._find(f"//*[self::a or self::button][.='{label}']").click()

    def type(self, label, text):
        field = self._find(f"//input[@aria-label='{label}']")
        field.click()  # WebKit lets nothing else put the focus in a frame of another origin
        field.send_keys(text)


class Browser(View):
    """``begin`` gives a browser with one tab and no cookies."""

    def __init__(self, folder):
        super().__init__(self)
        self.folder, self.driver, self.stack = folder, None, ExitStack()
        self.env = {"PATH": os.environ["PATH"], "HOME": str(folder)}

    def __enter__(self):
        with ExitStack() as self.stack:
            closed = self.stack.enter_context(socket.socket())  # bound and not listening, so it refuses
            closed.bind(("127.0.0.1", 0))
            self._start(closed.getsockname()[1])
            self.stack = self.stack.pop_all()
        return self

    def __exit__(self, *error):
        self.stack.close()

    def frame(self, index=0):
        return View(self, index)

    @contextmanager
    def leaving(self):
        """Wait until the tab has another document, so that nothing is asserted of the old one."""
        self.wait_for("document.documentElement.dataset.left = 'yes'")
        yield
        self.wait_for("!document.documentElement.dataset.left")

    def goto(self, url):
        with self.leaving():
            self.navigate(url)

    def reload(self):
        with self.leaving():
            self.run("setTimeout(() => location.reload())")

    def back(self):
        self.run("setTimeout(() => history.back())")

    def forward(self):
        self.run("setTimeout(() => history.forward())")

    @contextmanager
    def new_tab(self):
        """Go over to the tab that the block opens."""
        before = set(self.driver.window_handles)
        yield
        [opened] = eventually(lambda: set(self.driver.window_handles) - before, what="a new tab")
        self.switch_to_window(opened)


class Firefox(Browser):
    COOKIE_BEHAVIOR = {"default": None, "kept": None, "blocked": 1}

    def _start(self, proxy):
        firefox, port = program("firefox-esr", "firefox", package="firefox-esr"), free_port()
        preferences = {
            "marionette.port": port,
            "remote.prefs.recommended": False,  # they would change the cookie policy
            "network.proxy.type": 1,
            "network.proxy.http": "127.0.0.1",
            "network.proxy.http_port": proxy,
            "network.proxy.ssl": "127.0.0.1",
            "network.proxy.ssl_port": proxy,
            "network.proxy.no_proxies_on": ",".join(LOOPBACK),
            "network.proxy.allow_bypass": False,
            "network.proxy.failover_direct": False,
            "network.dns.disablePrefetch": True,
            "network.trr.mode": 5,
            "network.captive-portal-service.enabled": False,
            "network.connectivity-service.enabled": False,
            "browser.aboutwelcome.enabled": False,
            "browser.newtabpage.enabled": False,
            "browser.preonboarding.enabled": False,
            "browser.startup.homepage_override.mstone": "ignore",
            "browser.startup.page": 0,
            "datareporting.policy.dataSubmissionEnabled": False,
        }
        lines = [f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items()]
        (self.folder / "user.js").write_text("".join(lines))
        options = ["--headless", "--marionette", "--remote-allow-system-access", "--no-remote"]
        command = [firefox, *options, "--profile", str(self.folder)]
        self.stack.callback(Process(command, port, self.folder / "firefox.log", self.env).stop)
        self.driver = Marionette("127.0.0.1", port=port, socket_timeout=60)
        self.driver.start_session(CAPABILITIES)
        self.stack.callback(self.driver.delete_session, send_request=False)

    def begin(self, frame_cookies="default"):
        kept, *others = self.driver.window_handles
        for handle in others:
            self.switch_to_window(handle)
            self.driver.close()
        self.switch_to_window(kept)
        self.goto("about:blank")
        with self.driver.using_context("chrome"):
            self.driver.execute_script("Services.cookies.removeAll()")
        self.driver.clear_pref("network.cookie.cookieBehavior")
        if behavior := self.COOKIE_BEHAVIOR[frame_cookies]:
            self.driver.set_pref("network.cookie.cookieBehavior", behavior)
        return self

    def execute(self, driver, script, arguments):
        return driver.execute_script(script, arguments, sandbox=None)

    def navigate(self, url):
        self.driver.navigate(url)

    def switch_to_frame(self, element):
        self.driver.switch_to_frame(element)

    def switch_to_window(self, handle):
        self.driver.switch_to_window(handle)


class WebKit(Browser):
    COOKIE_OPTIONS = {"default": [], "kept": ["--cookies-policy=always"], "blocked": []}

    def _start(self, proxy):
        self.server, self.proxy = program("WebKitWebDriver", package="webkit2gtk-driver"), proxy
        installed = map(str, Path("/usr/lib").glob("*/webkit2gtk-4.1/MiniBrowser"))
        self.binary = program(*installed, "MiniBrowser", package="webkit2gtk-driver")
        self._start_display()
        self.session = self.stack.enter_context(ExitStack())

    def _start_display(self):
        arguments = [program("Xvfb", package="xvfb"), "-displayfd", "1", "-nolisten", "tcp", "-noreset"]
        display = subprocess.Popen(
            [*arguments, "-screen", "0", "1280x1024x24"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        self.stack.enter_context(display)
        self.stack.callback(display.terminate)
        number = display.stdout.readline().strip()
        assert number, "Xvfb did not start"
        self.env |= {"DISPLAY": f":{number}", "NO_AT_BRIDGE": "1", "WEBKIT_DISABLE_COMPOSITING_MODE": "1"}

    def begin(self, frame_cookies="default", proxy=None):
        options = webdriver.WebKitGTKOptions()
        options.binary_location = self.binary
        # The capability for a proxy would make WebKit speak TLS to it.
        through = [f"--proxy=http://127.0.0.1:{proxy or self.proxy}", *(f"--ignore-host={host}" for host in LOOPBACK)]
        for argument in ["--automation", *through, *self.COOKIE_OPTIONS[frame_cookies]]:
            options.add_argument(argument)
        for name, value in CAPABILITIES.items():
            options.set_capability(name, value)
        # Now and then the driver never answers the request for a session.
        for seconds in (5, 10, 20):
            with suppress(ReadTimeoutError):
                return self._connect(options, seconds)
        return self._connect(options, 60)

    def _connect(self, options, seconds):
        self.session.close()
        port = free_port()
        command = [self.server, "--host=127.0.0.1", f"--port={port}"]
        self.session.callback(Process(command, port, self.folder / "webkit.log", self.env).stop)
        address = f"http://127.0.0.1:{port}"
        config = ClientConfig(address, proxy=webdriver.Proxy({"proxyType": "DIRECT"}), timeout=seconds)
        self.driver = webdriver.Remote(RemoteConnection(client_config=config), options=options)
        config.timeout = 60
        self.driver.set_window_size(1280, 1024)
        return self

    def execute(self, driver, script, arguments):
        """The driver never answers a script that meets a change of process, as on Back to another site."""
        config = driver.command_executor.client_config
        config.timeout = 8
        try:
            return driver.execute_script(script, *arguments)
        finally:
            config.timeout = 60

    def navigate(self, url):
        self.driver.get(url)

    def switch_to_frame(self, element):
        self.driver.switch_to.frame(element)

    def switch_to_window(self, handle):
        self.driver.switch_to.window(handle)


class Chromium(Browser):
    """For tests that run unchanged in all three. Those for Chromium alone use Playwright, which can do more."""

    def _start(self, proxy):
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium", "chromium-browser", "google-chrome", package="chromium")
        arguments = ["--headless", "--disable-gpu", "--window-size=1280,1024", f"--user-data-dir={self.folder}"]
        if os.geteuid() == 0:
            arguments.append("--no-sandbox")
        for argument in [*arguments, *QUIET, f"--proxy-server=http://127.0.0.1:{proxy}"]:
            options.add_argument(argument)
        for name, value in CAPABILITIES.items():
            options.set_capability(name, value)
        port = free_port()
        command = [program("chromedriver", package="chromium-driver"), f"--port={port}"]
        self.stack.callback(Process(command, port, self.folder / "chromium.log", self.env).stop)
        address = f"http://127.0.0.1:{port}"
        config = ClientConfig(address, proxy=webdriver.Proxy({"proxyType": "DIRECT"}), timeout=60)
        connection = ChromiumRemoteConnection(address, "goog", "chrome", client_config=config)
        self.driver = webdriver.Remote(connection, options=options)

    def begin(self, frame_cookies="default"):
        assert frame_cookies != "blocked", "tests.support.portal.profile does that"
        earlier = self.driver.window_handles
        self.driver.switch_to.new_window("tab")
        kept = self.driver.current_window_handle
        for handle in earlier:
            self.switch_to_window(handle)
            self.driver.close()
        self.switch_to_window(kept)
        self.driver.execute("executeCdpCommand", {"cmd": "Network.clearBrowserCookies", "params": {}})
        return self

    def execute(self, driver, script, arguments):
        return driver.execute_script(script, *arguments)

    def navigate(self, url):
        self.driver.get(url)

    def switch_to_frame(self, element):
        self.driver.switch_to.frame(element)

    def switch_to_window(self, handle):
        self.driver.switch_to.window(handle)


@contextmanager
def loopback_proxy(*origins):
    """The port of a proxy that leads each of these https origins to its port on 127.0.0.1, and refuses all else."""
    ports = {urlsplit(origin).netloc: urlsplit(origin).port for origin in origins}

    def connect(handler):
        if handler.path not in ports:
            return handler.answer(403)
        with suppress(OSError), socket.create_connection(("127.0.0.1", ports[handler.path])) as server:
            handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {server: handler.connection, handler.connection: server}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                other[ready].sendall(data)

    with Stub(secure=False) as proxy:
        proxy.server.RequestHandlerClass.do_CONNECT = connect
        yield proxy.server.server_port
