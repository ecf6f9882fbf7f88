"""The live page in Chromium, against real processes."""

import contextlib
import re
import socket

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from support import needs, stations
from support.browser import chromium, live_page, marks, shown_slot, shows
from support.deployment import Controller, PlayedStation
from support.processes import free_address, scrape, wait_for
from ucran.scenarios import load_scenario
from ucran_controller.daemon.web import MAX_CONNECTIONS
from ucran_emulator.world import World
from ucran_protos.addresses import Address
from ucran_protos.v1 import station_pb2 as pb

CAMPUS_WITH_AN_OUTAGE = """
format = 1
extends = "campus"
control.slot = "250 ms"
faults = [{ kind = "outage", stations = ["bs3"], start = 0, slots = 100_000 }]
"""
CROWDED = """
format = 1
extends = "busy-campus"
control.slot = "250 ms"
stations.count = 49
"""
HOSTILE = ["<img src=x onerror=alert(1)>", "</script><i>\u202e'\"&amp;", "__proto__", "W" * 128]

CLUSTER_IS_IN_SIGHT = """() => {
  const { x, y, width, height } = document.querySelector("#map .halo").getBBox();
  const map = document.querySelector("#map");
  return x >= 0 && y >= 0 && x + width <= map.clientWidth && y + height <= map.clientHeight;
}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def controller(processes):
    policy = f"--policy={needs.ROOT}/examples/greedy_policy.py:Greedy"
    started = Controller(processes, "paper", "--stations=1", "--slot=250ms", policy).start()
    started.wait_for_metric("slots_total", 0)
    return started


@pytest.fixture
def play(controller):
    """Connects a station that hears `users`."""

    def connect(station_id, users=("ue0",), **hello):
        station = PlayedStation(controller.listen, station_id, **hello)
        station.answer = lambda tick: stations.report(tick, users)
        return stack.enter_context(contextlib.closing(station))

    with contextlib.ExitStack() as stack:
        yield connect


def pause_at(page, pattern):
    """Pause on a slot whose legend matches: on a busy machine, stations are late now and then."""
    while True:
        shows(page, "#legend", pattern)
        page.click("#pause")
        shows(page, "#status", "Paused")
        if re.search(pattern, page.text_content("#legend")):
            return
        page.click("#pause")


def pick(page, key):
    page.select_option("#picker", key)
    page.evaluate("new Promise(requestAnimationFrame)")


def test_a_paused_campus_shows_the_world_and_explains_its_users(browser, processes, tmp_path):
    (path := tmp_path / "outage.toml").write_text(CAMPUS_WITH_AN_OUTAGE)
    scenario, metrics = load_scenario(str(path)), free_address()
    up = processes.ucran("up", path, "--metrics", metrics)
    wait_for(lambda: f"http://{metrics}/\n" in up.log, "the page's address")
    with live_page(browser, metrics) as page:
        pause_at(page, "unserved0station up9down1cluster")
        slot = shown_slot(page)
        air = World(scenario).at(slot)

        assert len(marks(page, ".station.up")) == 9
        shows(page, "#map .name", "bs3 down")
        assert len(marks(page, ".user")) == len(marks(page, ".link.anchor")) == 20
        assert page.is_hidden("#backlogs")
        for chart in ("tail", "delay", "handovers", "cost", "queue"):
            assert re.search(r"\d", page.inner_text(f"#{chart} strong"))
        assert page.locator("#cost svg[role] .budget").count() == 1

        page.focus("#map")
        rings = []
        for user in range(20):
            page.keyboard.press("ArrowRight")
            service = scenario.catalogue()[air.service[user]].id
            task = f"{air.bits[user] / 1e6:.3g} Mbit for {service}, band {air.band[user]}"
            shows(page, "#inspector", task)
            rings.append(marks(page, ".ring")[0])
        drawn, true = np.array(rings) - rings[0], air.user_xy_m - air.user_xy_m[0]
        assert drawn == pytest.approx(true * [1, -1] * drawn.std(0)[0] / true.std(0)[0], abs=0.3)

        page.keyboard.press("Escape")
        shows(page, "#inspector", "This slot")
        alone = int(np.sort(cdist(rings, rings))[:, 1].argmax())
        page.click("#map", position={"x": rings[alone][0] + 11.5, "y": rings[alone][1]})
        shows(page, "#inspector", r"SINR−?[\d.]+ dB.*uplink.*processing.*total.*anchor")
        assert page.input_value("#picker") == f"user ue{alone}"
        assert page.locator(".candidates tbody tr").count() == air.heard[alone, ~air.down].sum()
        assert page.locator(".candidates .strong").count() == len(marks(page, ".tie"))

        def tie_px():
            return page.evaluate("document.querySelector('#map .tie').getTotalLength()")

        before_px = tie_px()
        page.keyboard.press("+")
        wait_for(lambda: tie_px() == pytest.approx(1.5 * before_px, abs=0.5), "the zoom")

        wait_for(lambda: scrape(metrics)["ucran_slots_total"] > slot + 6)
        assert shown_slot(page) == slot
        page.keyboard.press("Space")
        wait_for(lambda: shown_slot(page) > slot + 4, "the page to resume")


def test_a_crowded_network_shows_load_and_lists_where_to_look(browser, processes, tmp_path):
    (path := tmp_path / "crowded.toml").write_text(CROWDED)
    metrics, policy = free_address(), f"--policy={needs.ROOT}/examples/greedy_policy.py:Greedy"
    # In real time a loaded machine could leave the paused frame without a recent task.
    up = processes.ucran("up", path, "--metrics", metrics, policy, "--slot=0")
    wait_for(lambda: f"http://{metrics}/\n" in up.log, "the page's address")
    with live_page(browser, metrics, viewport={"width": 780, "height": 600}) as page:
        shows(page, "#inspector", r"Worst users.* of \d{3} tasks")
        page.locator("#backlogs").wait_for()
        # A press that lasts through a new frame still selects.
        page.locator(".busiest button").first.hover()
        page.mouse.down()
        slot = shown_slot(page)
        wait_for(lambda: shown_slot(page) > slot, "a new frame")
        page.mouse.up()
        shows(page, "#inspector", r"tasks/s as anchor.*Where the delay went")
        pick(page, "")

        page.click("#pause")
        shows(page, "#status", "Paused")
        assert len(marks(page, ".link")) == 0 < len(marks(page, ".load"))
        delays = page.locator(".worst td:nth-child(3)").all_text_contents()
        delays_s = [float(text.split()[0]) * (1e-3 if "ms" in text else 1) for text in delays]
        assert delays_s == sorted(delays_s, reverse=True)
        rates = list(map(float, page.locator(".busiest td:nth-child(2)").all_text_contents()))
        discs = page.locator("#map .load").evaluate_all("all => all.map(e => e.getBBox().width)")
        areas = np.square(discs[: len(rates)])
        assert areas / areas[0] == pytest.approx(np.array(rates) / rates[0], rel=0.02)

        worst = page.locator(".worst button").first.text_content()
        page.locator(".worst button").first.press("Enter")
        shows(page, "#inspector", rf"Its last task.*LastMean.*handover.*queue.*{delays[0]}")
        assert page.input_value("#picker") == f"user {worst}"
        assert "predicted" not in page.text_content("#inspector .headline")
        for _ in range(2):
            page.click("#zoom-in")
        wait_for(lambda: len(marks(page, ".link")), "clusters")
        assert len(marks(page, ".load")) == 0

        for _ in range(6):
            page.click("#zoom-in")
        page.press("#map", "ArrowRight")
        wait_for(lambda: page.evaluate(CLUSTER_IS_IN_SIGHT), "the next user's whole cluster")


def test_a_gateways_user_shows_only_what_was_measured(browser, controller, play):
    gateway = play("gw", gateway=True, instance="a")
    with live_page(browser, controller.metrics) as page:
        pick(page, "user ue0")
        shows(page, "#inspector", "no recent outcome")

        def answer(tick):
            failed = {"user_id": "ue0", "result": "TASK_RESULT_UNSERVED", "reason": HOSTILE[0]}
            outcomes = [pb.Outcome(sequence=3 * tick.slot + n, **failed) for n in (1, 2, 3)]
            return stations.report(tick, outcomes=outcomes)

        gateway.answer = answer
        shows(page, "#inspector", rf"unserved.*{re.escape(HOSTILE[0])}.*s(\d\d), \1 unserved")


def test_the_page_follows_a_controller_through_a_restart(browser, controller, play):
    with live_page(browser, controller.metrics) as page:
        shows(page, "#status", "Waiting for stations")
        play("first")
        shows(page, "#status", "Live")
        pick(page, "user ue0")
        controller.process.kill()
        shows(page, "#status", "Reconnecting")

        controller.start()
        second = play("second")
        shows(page, "#inspector .candidates", "second")
        assert "first" not in page.text_content("#map")
        second.close()
        shows(page, "#map .name", "second disconnected")
        shows(page, "#status", "Waiting for stations")


def test_loading_and_lateness_show_and_a_prediction_is_called_one(browser, controller, play):
    capacity = pb.Capacity(storage_bits=3e9, cpu_hz=3e9, max_users=2, load_bps=1)
    cache = [pb.CachedService(service_id="s1", remaining_bits=1.8e9)]
    station = play("bs0")
    station.answer = lambda tick: stations.report(tick, capacity=capacity, cache=cache)
    with live_page(browser, controller.metrics) as page:
        pick(page, "user ue0")
        shows(page, "#inspector", "cloud, predicted.*not yet.*40%")
        page.locator("#map .cache.loading").wait_for()
        station.answer = lambda tick: None
        shows(page, "#map .name", "bs0 late")


def test_the_page_says_why_the_controller_is_unhealthy(browser, controller, play):
    station = play("bs0")
    station.answer = lambda tick: pb.AgentMessage(
        absence=pb.Absence(epoch=tick.epoch, slot=tick.slot)
    )
    with live_page(browser, controller.metrics) as page:
        shows(page, "#trouble", "all sit the slots out")
        shows(page, "#status", "Unhealthy")
        station.answer = stations.report
        shows(page, "#status", "Live")
        assert page.is_hidden("#trouble")


def test_hostile_ids_stay_text_and_fit_a_phone(browser, controller, play):
    for name in HOSTILE:
        play(name, users=HOSTILE, position=pb.Position(east_m=1e308 * (name == "__proto__")))
    phone = {"viewport": {"width": 360, "height": 700}, "color_scheme": "dark"}
    with live_page(browser, controller.metrics, **phone) as page:
        pause_at(page, "station up4")
        for name in HOSTILE:
            pick(page, f"station {name}")
            pick(page, f"user {name}")
            assert sorted(page.locator(".candidates td bdi").all_text_contents()) == sorted(HOSTILE)
            assert page.locator("main img, main i, main script").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
        background = "getComputedStyle(document.body).backgroundColor"
        assert max(map(int, re.findall(r"\d+", page.evaluate(background)))) < 50
        page.emulate_media(color_scheme="light")
        assert page.evaluate(background) == "rgb(255, 255, 255)"


def test_slots_and_other_viewers_go_on_beside_stalled_clients(browser, controller, play):
    play("bs0")
    with live_page(browser, controller.metrics) as page, contextlib.ExitStack() as stack:
        for _ in range(2 * MAX_CONNECTIONS):
            stalled = socket.create_connection(tuple(Address.parse(controller.metrics)))
            stack.enter_context(stalled).sendall(b"GET /internal/frame.json HTTP/1.1\r\n")
        slots = max(controller.metric("slots_total"), 0)
        wait_for(lambda: shown_slot(page) > slots + 2, "the page to go on")


# Two slots of a grid of stations with a user in each gap, under ids that give nothing away.
# Every nth station reports its position.
LAY_OUT = """async ([truth, nth]) => {
  const { Layout } = await import("./internal/layout.js");
  const layout = new Layout();
  return [0, 5].map((fading_db) => {
    const stations = truth.map((xy, id) => ({ id, xy, position: id % nth === 0 ? xy : null }));
    const users = truth.map(([x, y], id) => {
      const links = stations.map((station) => {
        const distance = Math.hypot(station.xy[0] - x - 40, station.xy[1] - y - 30);
        const snr_db = 100 - 38 * Math.log10(distance) + fading_db * Math.sin(station.id);
        return { station, snr_db };
      });
      return { id: `ue${id}`, links: links.sort((a, b) => b.snr_db - a.snr_db).slice(0, 6) };
    });
    layout.place({ stations, users });
    return [stations, users].map((all) => all.map((each) => each.at));
  });
}"""


def test_missing_positions_are_guessed_sensibly_and_then_kept(browser, controller):
    truth = np.random.default_rng(0).permutation(100.0 * np.indices((7, 7)).reshape(2, -1).T)
    with live_page(browser, controller.metrics) as page:
        for placed_every in (0, 3):
            (at, users), (at_later, users_later) = np.array(
                page.evaluate(LAY_OUT, [truth.tolist(), placed_every])
            )
            assert np.corrcoef(pdist(at), pdist(truth))[0, 1] > 0.7
            assert pdist(at).min() > 45
            assert np.median(np.linalg.norm(users - at, axis=1)) < 100
            assert (at_later == at).all()
            assert 0 < np.abs(users_later - users).max() < 5
        assert (at[::3] == truth[::3]).all()
