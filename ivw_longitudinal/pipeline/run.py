"""One fit, from the data to its record."""

from collections.abc import Sequence
from functools import partial

import xarray as xr

from .._utils.parallel import single_threaded
from ..data.visit_data import VisitData
from ..diagnostics.checks import measurements
from ..diagnostics.values import guard_values
from ..errors import IVWError, collect_warnings, warn
from ..numerics import Array
from ..protocols import HasFormula, OutcomeModel, Uncertainty
from ..results.coefficients import at
from ..results.record import Record, Table
from ..results.standardising import columns_of, profile, profile_name
from ..uncertainty.jackknife import Jackknife
from .population import check_population
from .recording import cohort_of, outcomes_of, parameters_of, settings_of, tables_of
from .stages import Stages, fit_stages, review_weights
from .uncertainty import joint_estimate, quantify

_FEW_CLUSTERS = 15  # with fewer, only leaving clusters out gives intervals that cover


def run(
    stages: Stages,
    method: Uncertainty | None,
    data: VisitData,
    grid: Array,
    seed: int,
    ci_prob: float,
    description: dict[str, str],
    checked: bool = True,
) -> Record:
    """Fit every stage. A refit that nobody will see need not be `checked`."""
    formulas = [outcome.formula for outcome in stages.outcomes if isinstance(outcome, HasFormula)]
    with single_threaded(), guard_values(formulas, data) as doubts, collect_warnings() as messages:
        results = fit_stages(stages, data)
        fits, weights = [result.fit for result in results], results[0].weights
        checks: dict[str, Table] = {}
        for key, result in enumerate(results):
            check_population(result, data)
            review_weights(result.weights, result.fit.design, data)
            checks |= measurements(result, data, key) if checked else {}
        errors = None
        if method is not None:
            errors = quantify(method, joint_estimate(stages, data, results), fits, seed)
            if data.clustered and len(data.clusters) < _FEW_CLUSTERS and not errors.left_out:
                warn(
                    f"With only {len(data.clusters)} clusters, {type(method).__name__} gives "
                    "confidence intervals that are too narrow. Use the default Jackknife."
                )
        parameters = parameters_of(fits, errors, grid, data)
    messages = [message for message in messages if message not in doubts]
    for message in messages:
        warn(message)
    record = Record(
        cohort=cohort_of(data),
        settings=settings_of(data, description, seed, ci_prob),
        outcomes=outcomes_of(results, data),
        factors=tuple(weights.factors),
        weighted=weights.final is not None,
        draws=errors.kind if errors else None,
        warnings=(*data.warnings, *doubts, *messages),
        parameters=parameters,
        tables=tables_of(data, results).replace(**checks),
        weight_parts=tuple(part.declaration for part in weights.parts),
        phi=float(weights.final.phi) if weights.final else 0.0,
        uncertainty=errors.declaration if errors else None,
        asked=data.among,
    )
    later: dict[str, Table] = {}
    for one in map(record.select, record.names):
        later |= {
            profile_name(one, by): partial(profile, one, by) for by in (None, *columns_of(one))
        }
    if record.weighted:
        models = list({id(fit.unweighted): fit.unweighted for fit in fits}.values())
        later["unweighted"] = partial(_unweighted, record, models, data)
    return record.with_tables(**later)


def _unweighted(
    record: Record, outcomes: Sequence[OutcomeModel], data: VisitData
) -> xr.Dataset | None:
    """The curves without weights, unless these outcome models need them."""
    method = Jackknife() if record.draws else None
    grid, level = record.parameters.grid, record.settings.ci_prob
    try:
        with collect_warnings():
            return at(
                run(Stages(outcomes, {}, ()), method, data, grid, 0, level, {}, checked=False)
            )
    except IVWError:
        return None
