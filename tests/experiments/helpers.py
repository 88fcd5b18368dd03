import pandas as pd
from click.testing import CliRunner

from xda.cli import main


def quickly(name, folder):
    result = CliRunner().invoke(
        main, ["experiment", name, "-o", str(folder), "--quick"], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    assert list(folder.glob(f"{name}-*.png"))
    table = pd.read_csv(folder / "results.csv")
    assert list(table) == ["quantity", "published", "measured"]
    return table.set_index("quantity")
