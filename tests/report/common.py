import fepanel as fp

AWKWARD = "R&D_50% <b> $x|y #"
NASTY = 'a\\b ~^{} "q" `t` -- *s* @k // β² ≤ é ę'


def frame(*models, **options):
    return fp.etable(*models, **options).to_frame()


def below(table, label):
    """Give the row under a labelled one."""
    return table.iloc[list(table.index).index(label) + 1].tolist()


def number(cell):
    return float(cell.strip("()[]*").replace("−", "-").replace(",", ""))
