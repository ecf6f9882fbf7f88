import pytest

from support import known_optima
from support.instances import to_problem
from ucran_model import Decision, evaluate, violation
from ucran_model.objective import next_queue


def decision_of(problem, answer):
    decision = Decision.idle(problem)
    stations = problem.stations.ids
    for user, cluster in answer["clusters"].items():
        for station in cluster:
            decision.serves[problem.users.ids.index(user), stations.index(station)] = True
    for station, services in answer["cache"].items():
        for service in services:
            decision.holds[stations.index(station), problem.services.ids.index(service)] = True
    return decision


@known_optima.each_source
def test_every_known_answer_is_feasible_and_has_its_stated_value(source):
    cases = known_optima.cases(source)
    assert cases
    for name, (snapshot, answer) in cases.items():
        problem = to_problem(snapshot)
        decision = decision_of(problem, answer)
        result = evaluate(problem, decision)
        assert violation(problem, decision) is None, name
        assert result.objective == pytest.approx(answer["objective"], rel=1e-9), name
        for user, sinr in answer.get("sinr", {}).items():
            assert result.sinr[problem.users.ids.index(user)] == pytest.approx(sinr, rel=1e-7)


def test_the_queue_gathers_overspending_and_never_goes_below_zero():
    assert next_queue(1.0, cost=3.0, budget=2.0) == 2.0
    assert next_queue(1.0, cost=0.0, budget=2.0) == 0.0
