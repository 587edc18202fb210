"""Where one target is in one frame, and whether it is seen: the rule that every engine follows.

A target has several *looks*. The patch of the last frame says best how far it has moved, but each
step's error stays. The template never drifts, but a target that has changed scores less than its
neighbours. So the recent look takes the step, and the template corrects it as far as it can be
believed. Where it cannot, a *key* does: an earlier look, kept because nothing older resembled it.
Looks are cut at whole samples, and carry the offset of the position from where they were cut.

Scores are judged against the target's own, since noise and content set their scale. The code has no
branches, so that it runs on numbers and on a kernel's values alike: `x ^ True` negates both, and
`xp` has the few functions that differ.

`boxes` says which windows to search, `position` where the target is, and `verdict` whether it is
seen. Their thresholds come from trials, not from theory: on synthetic scenes, and on the real
sequences of `benchmarks/tracking.py`.
"""
