"""What a check returns when no law is broken."""

import textwrap
from dataclasses import dataclass, field


@dataclass(frozen=True, repr=False)
class Report:
    """The laws that held, and those that were not checked.

    Attributes
    ----------
    subject : str
        The set, potential or loss.
    passed : dict
        For each law that held, the number of inputs that it held on.
    skipped : dict
        For each other law, why it was not checked.
    inaccurate : dict
        For each law that set inputs aside since a solver reported that it fell short, how many
        they were and the first message.

    Examples
    --------
    >>> import convexflow as cf
    >>> report = cf.testing.check_set(cf.Orthant(2), laws=["empty_set", "moreau_decomposition"])
    >>> list(report.passed), report.skipped
    (['moreau_decomposition'], {'empty_set': 'the set is not empty'})
    """

    subject: str
    passed: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    inaccurate: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        counts = {
            name: f"{count} input{'' if count == 1 else 's'}" for name, count in self.passed.items()
        }
        lines = [f"{self.subject}: {len(self.passed)} passed, {len(self.skipped)} skipped"]
        width = max(map(len, [*self.passed, *self.skipped]), default=0)
        for title, rows in (
            ("Passed", counts),
            ("Skipped", self.skipped),
            ("Inputs set aside", self.inaccurate),
        ):
            lines += [f"{title}:"] if rows else []
            for name, text in rows.items():
                head = f"  {name:{width}}  "
                lines += textwrap.wrap(
                    text, 100, initial_indent=head, subsequent_indent=" " * len(head)
                )
        return "\n".join(lines)
