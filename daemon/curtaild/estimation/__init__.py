"""What each customer would shed. Arrays in, frozen records out; docs/control.md has the model's equations.

    evidence.py     what the steps are given
    traits.py       the parameters of each kind
    usual_load.py   1. the usual load, and the sizes of its residuals
    prior.py        2. what each strategy is good for, before today is seen
    response.py     3. the shape of a response
    residuals.py    4. today's residuals, by a Kalman filter
    hypotheses.py   5. whether each called customer never came, left, or still answers
    day_factor.py   6. how strongly each kind answers today
    strength.py     7. each customer's strength today
    estimate.py     steps 2 to 7 in order
    forecast.py     8. what each option would deliver from here on
    inference.py    9. the kind of a strategy that states none, from candidates.py
    learning.py     10. what a finished event adds to experience.py
    capacity.py     the firm figure

Arrays run steps x customers unless they say otherwise. A step is an interval, or a minute where meters are fast.
"""
