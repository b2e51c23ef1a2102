"""The ensemble Kalman and SIR rows of the community benchmarks, beside DAPPER's figures."""

import common

PUBLISHED = {
    ("ETKF", 10): 0.60,
    ("SIR", 100): 0.38,
    ("SIR", 800): 0.28,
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
        median, (mean, error) = float(scores.quantile(0.5)), common.mean_and_error(scores)
        rows.append(
            {
                "problem": point.config["problem"]["name"],
                "method": point.label,
                "particles": point.method.particles,
                "DAPPER": f"{published:.2f}",
                "median": f"{median:.3f}",
                "difference": f"{median / published - 1:+.1%}",
                "mean": mean,
                "mean_se": error,
                "diverged": int((scores > 2 * published).sum()),
                **beside,
            }
        )
    common.print_table(rows)


if __name__ == "__main__":
    main()
