"""The numbers that steer a solve. None supports a claim: a poor choice costs time, or ends in an error."""

import attrs


@attrs.frozen(kw_only=True)
class Settings:
    """One record, so that each number has one name and one reason."""

    # The mesh
    first_cells: int = 16
    terms: int = 4  # coefficients of each input on a cell
    moments: int = 4  # of each limit on a cell of the representer basis
    equality_terms: int = 6  # the same under an equality path constraint, which must be met to ten digits
    search_terms: int = (
        12  # the same for a certificate against unbounded inputs, which must cancel to rounding
    )
    search_moments: int = 8
    grading: float = 8.0  # the most that a first cell is longer than its neighbour
    long_horizon: int = (
        200  # cells that lasting modes would force; beyond that, the representer basis is used
    )
    shortest_cell: float = 1.3e-10  # of the horizon

    # Refinement
    order: float = 3.0  # a cell's share of the gap falls about like this power of its length
    most_halvings: int = 3  # of one cell in one round
    aim: float = 0.45  # of the target gap: a round that just misses it costs more than a few cells
    most_reduction: float = 1e-3  # of the gap in one round; beyond that, the indicators say little
    knot_share: float = 0.3  # of the excess beside a point mass that it pays for, measured against true gaps
    small_mesh: int = 250  # cells; a larger mesh at most triples in a round
    merging_rounds: int = (
        3  # the first rounds, which may also join cells; later ones could go round in circles
    )
    patience: int = 8  # rounds without progress
    progress: float = 0.7  # a round makes progress if it cuts what is wrong to this share

    # The working set, in shares of a limit's range
    few_rows: int = 64  # (cell, limit) pairs that are cheaper to solve for than to choose among
    near_cell: float = 0.03  # a cell gets rows if the last solution came this near
    near_coefficient: float = 3e-3
    touching: float = 1e-3  # a waypoint this near to a bound leaves little room

    # Aiming inwards
    margin_share: float = 0.15  # of the target gap, which pays for the margins
    least_mass: float = 1e-3  # the multiplier that an idle limit is taken to have, scaled
    widest_margin: float = 1e-6  # of what one variable moves a row by

    # Scaling
    suitable: float = 30.0  # units within this factor of the solution's own leave the solver enough digits
    idle_share: float = 1e-2  # a variable's unit is at least this share of what the inputs could do to it
    at_rest: float = 1e-3  # inputs below this share of their units keep them, unless the cost falls too
    noise: float = 1e-6  # a motion below this share of its unit may be the solver's rendering of none
    fastest_shrink: float = 1e-4  # of a unit in one round
    narrowest: float = 1e-7  # of a state's unit, next to a waypoint on a bound
    nearby: float = 0.3  # of the last solution's units: a start that moves less may go on from that solution
    far_origin: float = 1e3  # motions from the origin, beyond which the states are measured from elsewhere

    # Programs, in their scaled units
    spring: float = 1e-8  # a weight that only settles what nothing else does
    large_program: int = 100_000  # entries
    negligible: float = 1e-14  # an entry that such a program leaves out; the checks still count it
    usable: float = 1e-4  # a "solution" that misses its rows by more than this is none
    resting: float = 1e-4  # an input this near to a bound may be put on it
    steepest: float = 1e5  # the price of an excess in a restriction that has no solution without one
    largest_zoom: float = 1e8  # residuals are magnified to 1, but never by so much that rounding shows
    largest_slack: float = 1e3  # magnified slack is cut off here

    # Time
    grace: float = 1.0  # seconds past the time limit in which a round may still finish
    explanation: float = 2.0  # seconds for the conflicts and remedies of an infeasible problem


SETTINGS = Settings()
