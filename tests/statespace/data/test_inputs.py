"""Inputs and errors that travel with the record, against the Kalman answer of each experiment."""

import catalog
import driven


@catalog.each(catalog.EXACT)
def test_every_method_gives_each_experiment_its_kalman_answer(method):
    # Adapting needs a matrix as the operator, which cannot take inputs.
    case = driven.DrivenCase(
        **{"feedthrough": None}
        if getattr(method, "adapted", False) and not hasattr(method, "boost")
        else {}
    )
    driven.assert_each_matches(case.model(), case.record(24), method, case.solve)
