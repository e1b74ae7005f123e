"""The other scoreboards of `../shared`: the leaderboards' tasks, a plant and rivers."""

import pandas as pd
from statsforecast.models import AutoETS

import onlinekf as okf
from tests.support import scoreboard

from .timing import best, compare, memory, show

TIMED_SERIES = 60  # of the peer, which is slow


def leaderboards():
    score = scoreboard("score_board")
    ours, anchors = score.board(okf.Auto), pd.read_csv(score.DATA / "board/anchors.csv", index_col=["model", "task"])
    ratios = anchors[["mase", "wql"]].div(anchors.loc["seasonal_naive", ["mase", "wql"]], level="task")
    for column in "mase", "wql":
        table = ratios[column].unstack("model").reindex(list(score.TASKS)).assign(Auto=ours[column])
        table.loc["all"] = table.prod(skipna=False) ** (1 / len(table))
        print(column, table.round(3).to_string(), sep="\n")
    show("80% intervals hold; seconds for all tasks", ours.loc["all", ["cover", "seconds"]].round(3).tolist())

    task = score.TASKS["m3_monthly"]
    frame, series = score.long_frame(task)[["unique_id", "ds", "y"]], task.read()
    sample = series[:: len(series) // TIMED_SERIES]

    def learnt():
        bank = okf.Bank(okf.Auto())
        bank.learn_many(frame)
        return bank

    mine, peer = best(
        lambda: learnt().forecast_dist(18), lambda: [AutoETS(12).forecast(y, 18) for y in sample], rounds=1
    )
    compare("M3 monthly, a series: AutoETS", mine / len(series), peer / len(sample), "target 100")
    show("a monthly key", f"{memory(learnt)[0] / len(series) / 1000:.1f} kB  target 20")


def main():
    leaderboards()
    faults = scoreboard("score_faults")
    show("plant", faults.plant(okf.Monitor, sorted(faults.DATA.glob("plant_[0-9]*"))))
    show("rivers", faults.events(okf.Monitor, sorted(faults.DATA.glob("river_*"))))
