"""After an event: carry what it showed into the estimates."""

import numpy as np

from curtaild.arrays import OFF, Ints
from curtaild.calendar import HOUR
from curtaild.dispatch.evidence import Evidence
from curtaild.dispatch.outlook import Outlook
from curtaild.dispatch.portfolio import Portfolio
from curtaild.programme.events import Event

WAIT_S = HOUR  # for the rebound, and for late readings
_TRAIT_SAMPLE = 400


def learn(portfolio: Portfolio, event: Event) -> Ints:
    """Gives the customers whose meters had something to say."""
    experience, moment = portfolio.experience, event.end + WAIT_S
    customers: Ints = np.unique(event.served["customer"])
    customers = customers[portfolio.fleet.enrolled[customers]]
    if not len(customers):
        return customers
    evidence, traits = Evidence(portfolio, event, customers, moment), experience.fleet.traits
    outlook = Outlook(evidence, traits)
    called, stories, verdict, day = evidence.called, outlook.stories, outlook.verdict, outlook.day
    heard = (outlook.seen[:, called] * outlook.on).any(0) & (stories.shape_kw2[-1] > 0)
    if not heard.any():
        return customers[:0]

    # The regression's answer, given that the customer came, as a share of the day's factor.
    came = verdict.chance[1:]
    showed = came.sum(0)
    information = (came * stories.shape_kw2[1:]).sum(0) / np.maximum(showed, 1e-12) + 1e-9
    strength = (came * stories.fit_kw2[1:]).sum(0) / np.maximum(showed, 1e-12) / information / day.mean
    unsure = traits.event_spread**2 + 1 / (information * day.mean**2)
    standing = outlook.estimates.standing[called]
    time_s, spells = np.zeros(standing.shape), evidence.spells
    known = evidence.spell_option != OFF
    np.add.at(time_s, (evidence.caller[known], evidence.spell_option[known]), (spells["end"] - spells["start"])[known])
    weights = time_s / np.maximum(time_s.sum(1, keepdims=True), 1) * (showed / unsure)[:, None]
    weights /= np.maximum(standing, 0.7) ** 2
    factors = standing * np.clip(strength, 1 - 3 * np.sqrt(unsure), 1 + 3 * np.sqrt(unsure))[:, None]
    clarity = traits.event_spread**2 / unsure

    sample = Evidence(portfolio, event, customers[:: 1 + len(customers) // _TRAIT_SAMPLE], moment)
    usual = sample.usual(sample.edges, as_measured=True)
    experience.fleet.learn_traits(lambda tried: Outlook(sample, tried, usual).log_likelihood())
    experience.fleet.learn_factor(day, traits)
    learned: Ints = customers[called[heard]]
    experience.records["reference_kw"][learned] = np.nan_to_num(evidence.reference_kw[called[heard]])
    experience.learn_customers(learned, moment, showed[heard], clarity[heard], factors[heard], weights[heard])
    return learned
