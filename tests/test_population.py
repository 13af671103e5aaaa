"""The population is drawn from its seed alone, and its summary counts what the manual says."""

from experiments import patients, population


def test_a_seed_gives_the_same_cases_and_every_anatomy():
    cases = [population.draw_case(3, number) for number in range(population.CASES)]
    assert cases == [population.draw_case(3, number) for number in range(population.CASES)]
    assert not set(cases) & {population.draw_case(4, number) for number in range(population.CASES)}
    assert {case.patient.anatomy for case in cases} == {*patients.TRUE_IMAGES, *patients.OUR_PHANTOMS}


def test_the_summary_counts_silent_faults_and_false_alarms():
    outcomes = [(0.5, []), (0.9, ["level"]), (1.2, ["length"]), (1.6, []), (2.0, ["truncation"])]
    summary = population.summary([{"mre": mre, "warnings": codes} for mre, codes in outcomes])
    assert summary == {
        "cases": 5,
        "median": 1.2,
        "poor": 2,
        "poor_and_silent": 1,
        "good": 2,
        "good_and_warned": 1,
    }
