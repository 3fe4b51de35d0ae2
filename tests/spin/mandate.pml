/*
 * Two coordinators at once: each may grant the one slot to either of two rival cells, and a cell's
 * control node may go over from one to the other at any time. docs/protocol.md gives the rules.
 *
 * A coordinator reads a cell's word whenever it likes, so what it knows may be of any age. A grant
 * may arrive at any time or never. One coordinator's own accounts are the subject of grant.pml, so
 * here it only never grants a slot that it has granted to the rival or has seen the rival hold.
 */

#define UNHEARD 0

typedef Cell { bit follows; byte token = 1; bit holds }
typedef Coordinator {
    byte noted[2]; /* Each cell's token. */
    bit has_answered[2]; /* Under that token, and since all tokens were noted. */
    bit may_hold[2];
    byte granted[2] /* The token that its latest grant of the slot quotes. */
}

Cell cell[2];
Coordinator coordinator[2];
byte switches;
bit k, c; /* The choices of one step. */

#define never_twice (!(cell[0].holds && cell[1].holds))
/* This must fail, or the model is safe only because nothing happens in it. */
#define no_grant_by_a_second (!(cell[1].holds && cell[1].follows && coordinator[0].granted[0]))

#ifdef NO_PROBE
#define has_mandate (coordinator[k].noted[0] && coordinator[k].noted[1])
#else
#define has_mandate (coordinator[k].has_answered[0] && coordinator[k].has_answered[1])
#endif

#ifdef NO_TOKEN
#define is_for_us (coordinator[k].granted[c] != UNHEARD)
#else
#define is_for_us (coordinator[k].granted[c] == cell[c].token)
#endif

inline hear() {
    if
    :: coordinator[k].noted[c] != cell[c].token ->
        coordinator[k].noted[c] = cell[c].token;
        coordinator[k].has_answered[0] = 0; coordinator[k].has_answered[1] = 0
    :: else -> coordinator[k].has_answered[c] = coordinator[k].noted[1 - c] != UNHEARD
    fi;
    coordinator[k].may_hold[c] = cell[c].holds || coordinator[k].granted[c] == cell[c].token
}

active proctype mesh() {
    do
    :: atomic {
        if :: k = 0 :: k = 1 fi;
        if :: c = 0 :: c = 1 fi;
        if
        :: cell[c].follows == k -> hear()
        :: cell[c].follows != k && switches < SWITCHES ->
            switches++; cell[c].follows = k; cell[c].token++
        :: has_mandate && !coordinator[k].may_hold[1 - c] ->
            coordinator[k].may_hold[c] = 1; coordinator[k].granted[c] = coordinator[k].noted[c]
        :: is_for_us -> cell[c].holds = 1
        /* A later grant takes the slot back, and so outdates the one that gave it. */
        :: has_mandate && coordinator[k].noted[c] == cell[c].token ->
            cell[c].holds = 0; coordinator[k].granted[c] = UNHEARD
        :: else
        fi;
        assert(CLAIM);
        k = 0; c = 0
    }
    od
}
