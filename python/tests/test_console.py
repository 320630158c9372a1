"""The console, in headless Chromium."""

import base64
import http.server
import json
import os
import random
import shutil
import threading

import pytest
from conftest import ROOT
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

MARKUP = "<img src=x onerror=\"document.title='run'\">"
# The share of the map's solid pixels that have the colour of each node's swatch.
SHARES = """
const canvas = document.getElementById("map");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const swatches = [...document.querySelectorAll("#nodes i")].map((own) => own.style.background.match(/\\d+/g));
const counts = swatches.map(() => 0);
for (let at = 0; at < data.length; at += 4) {
  const node = swatches.findIndex((rgb) => rgb.every((part, i) => Math.abs(part - data[at + i]) < 8));
  if (node >= 0 && data[at + 3] > 200) counts[node]++;
}
return counts.map((count) => count / (counts.reduce((a, b) => a + b) || 1));
"""
IS_INK_IN_THE_MIDDLE = """
const canvas = document.getElementById("map");
const { data } = canvas.getContext("2d").getImageData(canvas.width / 2, canvas.height / 2, 1, 1);
const ink = getComputedStyle(document.documentElement).getPropertyValue("--ink");
return ink === "#" + [...data.slice(0, 3)].map((part) => part.toString(16).padStart(2, "0")).join("");
"""
# How many pixels of a canvas are painted.
PAINTED = """
const canvas = document.getElementById(arguments[0]);
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
return data.filter((alpha, at) => at % 4 === 3 && alpha > 100).length;
"""
ONE_PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="


@pytest.fixture
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        assert "CI" not in os.environ, "CI lacks Chromium"
        pytest.skip("it needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-background-networking disable-component-update disable-sync no-proxy-server"
    for flag in [*flags.split(), "window-size=1300,800", *(["no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_it_shows_a_node_join_and_a_window_and_shows_markup_as_text(local, browser):
    numbers = random.Random(1)
    with open(local.folder / "places.geojsonl", "w") as file:
        for _ in range(20_000):
            point = {"type": "Point", "coordinates": [numbers.uniform(0, 20), numbers.uniform(40, 50)]}
            print(json.dumps({"type": "Feature", "properties": {MARKUP: MARKUP}, "geometry": point}), file=file)
    local.run("load", MARKUP, "places.geojsonl")
    until = WebDriverWait(browser, 90, ignored_exceptions=[StaleElementReferenceException]).until

    def text(name):
        return browser.find_element(By.ID, name).text

    def is_shared_among(nodes):
        shares = browser.execute_script(SHARES)
        return len(shares) == nodes and all(abs(share - 1 / nodes) < 0.1 for share in shares)

    browser.get(local.console.replace("://", f"://me:{local.token}@").removesuffix("console"))
    browser.find_element(By.ID, "partitions").click()
    until(lambda _: is_shared_among(2))
    assert MARKUP in text("collection") and "20,000 features" in text("summary")

    local.add_node("<b>new</b>")
    until(lambda _: is_shared_among(3) and text("balancer") == "Settled")
    assert "<b>new</b>" in text("nodes") and "<b>new</b>" in text("moves")

    canvas = browser.find_element(By.ID, "map")
    canvas.click()
    until(lambda _: "Partition" in text("card") and MARKUP in text("card"))
    browser.find_element(By.ID, "out").click()
    browser.find_element(By.ID, "draw").click()
    drag = webdriver.ActionChains(browser).move_to_element_with_offset(canvas, 280, -220).click_and_hold()
    drag.move_to_element_with_offset(canvas, -280, 220).release().perform()
    until(lambda _: "20,000 features in the window" in text("card") and "3 of 3 nodes answered" in text("card"))

    assert browser.title == "Meander" and len(browser.find_elements(By.TAG_NAME, "img")) == 1
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_it_shows_features_as_they_are_written(local, browser):
    (local.folder / "vans.csv").write_text("id,lon,lat\na,1,1\nb,9,9\n")
    local.run("load", "vans", "vans.csv", "--id", "id", "--keep-changes", "1m")
    browser.get(local.console.replace("://", f"://me:{local.token}@") + "?collection=vans")
    until = WebDriverWait(browser, 90).until

    def has_moved_to_the_middle(_):
        local.run("update", "vans", "a", "--geometry", "POINT (5 5)")
        return browser.execute_script(IS_INK_IN_THE_MIDDLE)

    until(has_moved_to_the_middle)
    assert browser.find_element(By.ID, "live").text == "Live: 1"
    local.run("delete", "vans", "a")
    until(lambda _: browser.find_element(By.ID, "live").text == "Live")


def test_the_sql_pane_lists_rows_as_text_draws_their_geometry_and_writes_nothing(local, browser):
    local.run("sql", "CREATE TABLE plots AS SELECT 1 AS n, ST_MakeEnvelope(0, 40, 20, 50, 4326) AS plot")
    browser.get(f"{local.console.replace('://', f'://me:{local.token}@')}?collection=plots")
    until = WebDriverWait(browser, 90).until
    until(lambda _: "1 feature" in browser.find_element(By.ID, "summary").text)
    browser.find_element(By.ID, "sql-toggle").click()

    def run(statement, awaited):
        browser.find_element(By.ID, "sql-text").clear()
        browser.find_element(By.ID, "sql-text").send_keys(statement)
        browser.find_element(By.CSS_SELECTOR, "#sql button").click()
        until(lambda _: awaited in browser.find_element(By.ID, "sql-status").text)

    run("DELETE FROM plots", "write role")
    run(f"SELECT $${MARKUP}$$ AS label, ST_Transform(ST_Centroid(plot), 3857) AS middle FROM plots", "1 row")
    assert browser.find_element(By.ID, "sql-rows").text == f"label middle\n{MARKUP} Point"
    until(lambda _: browser.execute_script(IS_INK_IN_THE_MIDDLE))
    assert browser.title != "run"


def test_it_draws_buildings_and_filters_lists_shows_and_downloads_them(local, browser):
    buildings = ROOT.parent / "shared" / "data" / "real" / "osm_buildings.fgb.gz"
    if not buildings.exists():
        assert "CI" not in os.environ, "CI lacks the shared data"
        pytest.skip("it needs the shared data")
    local.run("load", "buildings", buildings)
    marked = json.loads(local.run("query", "buildings", "--where", "region = 'portland'"))
    local.run("update", "buildings", "--set", f"name={MARKUP}", "--", str(marked["id"]))
    browser.get(f"{local.console.replace('://', f'://me:{local.token}@')}?collection=buildings")
    until = WebDriverWait(browser, 90, ignored_exceptions=[StaleElementReferenceException]).until

    def find(name):
        return browser.find_element(By.ID, name)

    until(lambda _: browser.execute_script(PAINTED, "map") > 200 and find("scale").text.endswith("m"))
    addresses = [own.get_attribute("value") for own in find("addresses").find_elements(By.TAG_NAME, "input")]
    base = local.console.removesuffix("/console")
    assert addresses[:2] == [base, f"{base}/collections/buildings/tiles/{{z}}/{{x}}/{{y}}"]
    assert addresses[2] == f"psql -h 127.0.0.1 -p {local.postgres.split(':')[-1].split('/')[0]}"

    find("filter-text").send_keys("nme = 'a'\n")
    until(lambda _: 'did you mean "name"' in find("filter-error").text)
    find("filter-text").clear()
    find("filter-text").send_keys("name LIKE '<img%'\n")
    until(lambda _: find("table-status").text == "1 feature in view" and MARKUP in find("table-rows").text)
    until(lambda _: browser.execute_script(PAINTED, "map") > 5000 and find("scale").text.endswith(" m"))
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(local.folder)})
    find("download").click()
    until(lambda _: (local.folder / "buildings.xlsx").exists())
    local.run("load", "downloaded", "buildings.xlsx")
    assert json.loads(local.run("query", "downloaded"))["properties"]["name"] == MARKUP

    find("table-rows").find_element(By.TAG_NAME, "td").click()
    until(lambda _: MARKUP in find("card").text)
    find("card").find_element(By.TAG_NAME, "button").click()
    assert not find("card").is_displayed()
    find("map").click()
    until(lambda _: f"Feature {marked['id']}" in find("card").text and MARKUP in find("card").text)
    assert find("coordinates").text.startswith("lon ")
    assert browser.title == "Meander" and len(browser.find_elements(By.TAG_NAME, "img")) == 1


def test_it_draws_the_worlds_outline_or_a_basemap_in_any_crs(local, browser):
    local.run("load", "towns", ROOT / "examples" / "towns.csv", "--to-crs", "3035")
    page = f"{local.console.replace('://', f'://me:{local.token}@')}?collection=towns"
    until, asked = WebDriverWait(browser, 90).until, []
    browser.get(page)
    until(lambda _: browser.execute_script(PAINTED, "backdrop") > 3000)

    class Tiles(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(base64.b64decode(ONE_PIXEL))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        local.run("config", "set", "console.basemap", f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png")
        try:
            browser.get(page)
            until(lambda _: "/5/16/11.png" in asked)
        finally:
            local.run("config", "set", "console.basemap", "none")
            server.shutdown()
