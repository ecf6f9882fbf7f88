import itertools
import time

import numpy as np
import pytest

from support import stations
from support.stations import SPOILERS, ack, hello, report, slot_loop
from ucran_controller import Effort, Policy
from ucran_controller.loop.decisions import (
    Failure,
    PolicyResult,
    effort_until,
    fallback_decision,
    run_policy,
)
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_model import Decision, violation
from ucran_protos.v1 import station_pb2 as pb


def serve_and_hold(problem, service=0, at=slice(None)):
    decision = Decision(fallback_decision(problem).serves, np.zeros_like(problem.kept))
    decision.holds[at, service] = True
    return PolicyResult(decision, solve_s=0.001, steps=0)


def run_slot(loop, reports, acks=lambda name, decision: ack(decision), decide=serve_and_hold):
    """`reports` gives each station's answer to a tick, and `acks` to a decision, or None."""
    tick = loop.open_slot().tick
    for name in list(loop.stations):
        if answer := reports(name, tick):
            loop.receive(name, answer)
    for name, message in loop.dispatch(decide(loop.close_reports())).items():
        if answer := acks(name, message.decision):
            loop.receive(name, answer)
    return loop.close_slot()


def everyone_reports(name, tick):
    return report(tick)


@pytest.mark.parametrize("case", sorted(SPOILERS.keys() - {"unknown service"}))
def test_a_bad_report_is_refused_with_its_reason_and_the_others_go_on(case):
    spoil, kind, words = SPOILERS[case]
    loop, faults = slot_loop("bad", "good"), []
    loop.on_fault = faults.append

    def reports(name, tick):
        message = report(tick)
        if name == "bad":
            spoil(message.report)
        return message

    result = run_slot(loop, reports)
    assert [(fault.station_id, fault.kind) for fault in faults] == [("bad", kind)]
    assert words in faults[0].reason
    assert result.applied == ({"good"} if case in stations.WHOLE else {"bad", "good"})
    user_is_sound = case in ("unknown in cache", "outcome without result")
    assert result.dispatch.assignments[0].station_ids == ["bad"] * user_is_sound + ["good"]


@pytest.mark.parametrize("case", sorted(SPOILERS.keys() - stations.WHOLE))
def test_a_bad_entry_costs_the_other_entries_nothing(case):
    def reports(name, tick):
        message, sound = report(tick), report(tick, users=("zed",)).report.heard
        SPOILERS[case][0](message.report)
        csi = message.report.heard.csi + sound.csi
        sound.positions_m.extend(message.report.heard.positions_m and [3, 4])
        message.report.heard.MergeFrom(sound)
        message.report.heard.csi = csi
        message.report.cache.add(service_id="s2")
        return message

    result = run_slot(slot_loop("a"), reports)
    assert result.dispatch.assignments[-1].user_id == "zed"
    assert result.dispatch.assignments[-1].station_ids == ["a"]
    assert result.problem.caches.held.tolist() == [[False, True, False]]


def test_a_task_for_an_unknown_service_goes_to_the_cloud_and_is_counted():
    loop, faults = slot_loop("a"), []
    loop.on_fault = faults.append

    def reports(name, tick):
        message = report(tick, users=("ue0", "ue1", "ue2"))
        message.report.heard.task_service_ids[:] = "s1", "gone", "gone"
        message.report.heard.bands[0] = 1
        message.report.outcomes.add(user_id="ue2", result=pb.TASK_RESULT_CLOUD)
        return message

    assignments = run_slot(loop, reports).dispatch.assignments
    assert [(each.anchor_id, each.at_edge) for each in assignments] == [("a", True)] + [
        ("a", False)
    ] * 2
    assert [(fault.kind, fault.entries) for fault in faults] == [("unknown_service", 2)]
    [task] = run_slot(loop, reports).ended
    assert run_slot(loop, reports).problem.history.requests[0] < 3
    assert (task.outcome, task.service_id, task.cycles) == ("cloud", "gone", 1e7)


@pytest.mark.parametrize("stage", ["handover_s", "uplink_s", "queue_s", "processing_s", "bits"])
def test_one_absurd_number_costs_about_one_timeout(stage):
    def reports(name, tick):
        message = report(tick)
        if stage == "bits":
            message.report.heard.task_bits[0] = 1.7e19
        outcome = message.report.outcomes.add(user_id="ue0", result=pb.TASK_RESULT_CLOUD)
        setattr(outcome, "processing_s" if stage == "bits" else stage, 1.7e9)
        return message

    loop = slot_loop("a")
    [task] = [run_slot(loop, reports) for _ in range(2)][1].ended
    assert task.outcome == "unserved"
    assert 1 <= task.delay_s <= (601 if stage == "bits" else 1.1)


def test_the_outcomes_of_a_refused_report_still_count():
    def overfull(name, tick):
        message = report(tick, outcomes=[pb.Outcome(user_id="ue0", result=pb.TASK_RESULT_EDGE)])
        SPOILERS["overfull"][0](message.report)
        return message

    loop = slot_loop("a")
    run_slot(loop, everyone_reports)
    result = run_slot(loop, overfull)
    assert ([task.outcome for task in result.ended], result.applied) == (["edge"], set())


def test_tasks_that_are_open_at_a_crash_count_as_unfinished():
    loop = slot_loop("a")
    for _ in range(3):
        run_slot(loop, everyone_reports)
    resumed = SlotLoop(loop.catalogue, loop.control, loop.settings, loop.progress)
    assert resumed.summary().unfinished == 3


def test_the_majority_settles_what_a_user_asked_for():
    loop, faults = slot_loop("a", "b", "c"), []
    loop.on_fault = faults.append

    def reports(name, tick):
        message = report(tick, users=("ue0", "ue1"))
        message.report.heard.task_bits[0] = {"a": 5e6, "b": 1e6, "c": 1e6}[name]
        message.report.heard.powers_w[1] = np.float32(0.2) if name == "c" else 0.2
        return message

    problem = run_slot(loop, reports).problem
    assert problem.tasks.bits.tolist() == [1e6, 1e6]
    assert problem.heard.tolist() == [[False, True, True], [True, True, True]]
    assert [(fault.station_id, fault.kind) for fault in faults] == [("a", "disagreement")]


def test_stations_that_differ_only_by_rounding_vote_together():
    loop, powers_w = slot_loop("a", "b", "c"), {"a": 5, "b": 0.2, "c": np.float32(0.2)}

    def reports(name, tick):
        (message := report(tick)).report.heard.powers_w[0] = powers_w[name]
        return message

    assert run_slot(loop, reports).problem.heard.tolist() == [[False, True, True]]


def test_merging_scales_channels_and_ignores_the_order_of_arrival():
    for order in itertools.permutations(["bs2", "bs10", "bs1"]):
        loop = slot_loop(*order)
        tick = loop.open_slot().tick
        for name in order:
            message = report(tick, users=("bg", "ue10", "ue9"), gain=int(name[2:]) * 1e-6)
            message.report.heard.task_service_ids[0] = ""
            message.report.heard.attached[:] = [name == "bs2", True, False]
            loop.receive(name, message)
        problem = loop.close_reports()
        assert problem.stations.ids == ("bs1", "bs2", "bs10")
        assert problem.users.ids == ("ue9", "ue10", "bg")
        assert problem.users.background_clusters.tolist() == [[False, True, False]]
        two_antennas = 2 * 0.2 * (np.array([1, 2, 10]) * 1e-6) ** 2 / 1e-13
        np.testing.assert_allclose(problem.snr, [two_antennas] * 2, rtol=1e-6)


def test_a_station_that_passes_the_user_limit_cannot_crowd_out_the_others():
    loop, crowd = slot_loop("crowded", "quiet"), [f"x{n}" for n in range(10_000)]
    result = run_slot(loop, lambda name, tick: report(tick, crowd if name == "crowded" else ["u"]))
    assert result.problem.stations.ids == ("quiet",)


def test_only_what_was_acknowledged_is_charged():
    answers = {"yes": ack, "no": lambda each: ack(each, "no room"), "silent": lambda each: None}
    loop = slot_loop(*answers)
    result = run_slot(
        loop,
        everyone_reports,
        acks=lambda name, decision: answers[name](decision),
        decide=lambda problem: serve_and_hold(problem, service=2),
    )
    assert result.predicted.cost == 3 * 0.75
    assert (result.cost, result.queue) == (0.75, 0.25)
    assert (result.applied, result.unacknowledged) == ({"yes"}, {"silent"})
    assert result.refusals == {"no": "no room"}


def test_a_late_station_is_left_out_still_pays_and_is_taken_back():
    loop = slot_loop("a", "b")
    first = run_slot(loop, everyone_reports)
    second = run_slot(loop, lambda name, tick: report(tick) if name == "a" else None)
    assert (second.late, second.problem.stations.ids) == ({"b"}, ("a",))
    assert second.cost == first.cost == 0.5
    assert loop.receive("b", report(pb.Tick(epoch=7, slot=1)))
    assert not loop.receive("b", report(pb.Tick(epoch=7, slot=1)))
    assert run_slot(loop, everyone_reports).applied == {"a", "b"}


@pytest.mark.parametrize(("down", "cost"), [(False, 0.25), (True, 0)])
def test_an_absent_station_pays_unless_it_is_down(down, cost):
    loop = slot_loop("a")
    run_slot(loop, everyone_reports)
    absence = pb.AgentMessage(absence=pb.Absence(epoch=7, slot=1, down=down))
    result = run_slot(loop, lambda name, tick: absence)
    assert (result.absent, result.late, result.cost) == ({"a"}, set(), cost)
    assert [task.outcome for task in result.ended] == ["lost"] * down


def test_a_station_pays_for_what_its_hello_lists_until_it_reports():
    loop = slot_loop()
    loop.join(hello("a", held_service_ids=["s1", "s3", "retired"]))
    assert run_slot(loop, lambda name, tick: None).cost == 0.25 + 0.75
    assert run_slot(loop, everyone_reports).cost == 0.25


def test_a_station_that_rejoins_within_a_slot_gets_no_decision_for_its_old_report():
    loop = slot_loop("a")
    loop.receive("a", report(loop.open_slot().tick))
    problem = loop.close_reports()
    loop.join(hello("a"))
    assert loop.dispatch(serve_and_hold(problem)) == {}


def test_a_task_counts_once_and_only_on_its_anchors_word():
    loop = slot_loop("strong", "weak")

    def reports(name, tick):
        uplink_s = 0.5 if name == "strong" else 0.25
        outcome = pb.Outcome(user_id="ue0", result=pb.TASK_RESULT_EDGE, uplink_s=uplink_s)
        return report(tick, gain=1e-5 if name == "strong" else 1e-6, outcomes=[outcome] * 2)

    first = run_slot(loop, reports, decide=lambda problem: serve_and_hold(problem, at=0))
    assignment = first.dispatch.assignments[0]
    assert (assignment.anchor_id, assignment.at_edge) == ("weak", True)  # it alone has the service
    assert run_slot(loop, reports).ended == [
        (0, "ue0", "edge", 0.25, 0, 0, 0, "s1", "weak", ("weak", "strong"), 1e6, 1e7, "")
    ]
    assert run_slot(loop, reports).ended == []


def test_a_task_without_an_outcome_is_lost_after_the_timeout_and_charged_for_it():
    loop = slot_loop("a")
    results = [run_slot(loop, everyone_reports) for _ in range(15)]
    assert not any(result.ended for result in results[:11])
    reason = "no outcome came within the timeout"
    assert results[-1].ended == [
        (2, "ue0", "lost", 1, 0.1, 0, 0, "s1", "a", ("a",), 1e6, 1e7, reason)
    ]
    loop.finish()
    summary = loop.summary()
    assert (summary.tasks, summary.unserved, summary.unfinished) == (3, 3, 12)
    assert summary.mean_delay_s == pytest.approx(1.1)
    assert summary.solve_p99_s == pytest.approx(0.001, rel=0.005)


def test_v_is_derived_once_from_the_first_tasks():
    loop = slot_loop("a", v=None)
    run_slot(loop, lambda name, tick: report(tick, users=()))
    assert loop.settings.v is None
    first = run_slot(loop, everyone_reports).problem.control.v
    later = run_slot(loop, lambda name, tick: report(tick, users=("x", "y"))).problem.control.v
    assert first == later == loop.settings.v > 0


def overfill(problem):
    return Decision(np.zeros_like(problem.heard), np.ones_like(problem.kept))


def cheat(problem):
    problem.stations.storage_bits[0] = 1e12


@pytest.mark.parametrize(
    ("decide", "failure", "words"),
    [
        (overfill, Failure.INFEASIBLE, "station 'a' need 3e+09 bit of storage"),
        (lambda problem: None, Failure.INFEASIBLE, "must return a Decision"),
        (lambda problem: 1 / 0, Failure.ERROR, "ZeroDivisionError"),
        (cheat, Failure.ERROR, "read-only"),
    ],
)
def test_a_failing_policy_is_explained_and_never_reaches_a_station(decide, failure, words):
    class Failing(Policy):
        def decide(self, problem, effort):
            return decide(problem)

    loop = slot_loop("a")
    result = run_slot(
        loop,
        everyone_reports,
        decide=lambda problem: run_policy(Failing(), problem, Effort(), time.perf_counter),
    )
    assert result.policy_result.failure == failure
    assert words in result.policy_result.reason
    assert violation(result.problem, result.decision) is None
    assert result.dispatch.by_station["a"].service_ids == []
    assert loop.summary().fallbacks == 1


def test_a_bound_may_be_any_real_number():
    class Bounding(Policy):
        def decide(self, problem, effort):
            return Decision(np.zeros_like(problem.heard), problem.kept, np.float32(-2))

    def decide(problem):
        return run_policy(Bounding(), problem, Effort(), time.perf_counter)

    bound = run_slot(slot_loop("a"), everyone_reports, decide=decide).decision.lower_bound
    assert (type(bound), bound) == (float, -2)


def test_effort_stops_before_a_step_that_would_pass_the_deadline():
    clock = itertools.count(step=3)
    effort = effort_until(11, lambda: next(clock))
    assert [effort.more() for _ in range(4)] == [True, True, False, False]
    assert effort.granted == 2


def test_the_welcome_carries_the_catalogue_and_the_epoch():
    welcome = slot_loop().join(hello("a")).welcome
    assert (welcome.epoch, welcome.slot_s, welcome.lockstep) == (7, 0.1, False)
    assert tuple(welcome.catalogue) == stations.CATALOGUE.messages
