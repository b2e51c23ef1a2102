"""The filters of the community benchmarks, beside DAPPER's figures."""

import common
import reporting

PUBLISHED = {
    ("ETKF", 10): 0.60,
    ("SIR", 100): 0.38,
    ("SIR", 800): 0.28,
    ("ImplicitFilter", 100): 0.38,  # that of SIR with as many
    ("EnKF", 40): 0.22,
    ("ETKF", 24): 0.18,
    ("adaptive ETKF", 24): 0.21,  # the upper end of its figures for the EnKF-N
    ("LETKF", 7): 0.22,
}


def errors(point):
    """The RMS error of each twin, averaged over the observations after the burn-in."""
    return point.result.error[..., point.config["burn_in"] :].mean(-1)


def main():
    args = common.arguments(__doc__)
    study = common.sweep(args, quick={"twins.count": 2, "twins.until": 50, "burn_in": 0})
    rows, others = [], common.score(study)[list(common.BESIDE_ERRORS)].to_dict("records")
    for point, beside in zip(study, others, strict=True):
        published, scores = PUBLISHED[point.label, point.method.particles], errors(point)
        row = {"problem": f"`{point.config['problem']['name']}`"}
        row |= {"method": reporting.call(point.method), "DAPPER": f"{published:.2f}"}
        row |= {"median": scores.quantile(0.5), "worst twin": scores.max()}
        rows.append(row | {"diverged": int((scores > 2 * published).sum())} | beside)
    reporting.table(args, "errors", rows)


if __name__ == "__main__":
    main()
