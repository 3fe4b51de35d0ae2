/*
 * Takeover: the nodes of a cell choose which of them runs its control node, while hosts die, come
 * back and hang, and the mesh splits and joins. docs/air.md gives the rules.
 *
 * There is one slot. A holder alone never leases it twice, as lease.pml shows, so here a holder
 * leases it only while no lease of its own is live elsewhere. A lease arrives at once or never,
 * since one that is delayed only ends sooner.
 *
 * Time goes in ticks. A node's map of the mesh may be wrong in any way that the past allows, but
 * what it shows of each other node is at most LAG ticks old. Nodes notice changes one by one.
 */

#define NODES 3
#define NOBODY NODES
#define LAG 1
#define TERM 4

#ifndef CUT_TICKS
#define CUT_TICKS 0 /* How long a cut may last. 0 is for ever. */
#endif

#if defined(NO_WAIT)
#define WAIT 0
#elif defined(NO_FULL_TERM)
#define WAIT (LAG + 1)
#else
#define WAIT TERM
#endif

mtype = { up, hung, down };
#define UNCLAIMED 0
#define CLAIMED 1
#define SETTLED 2

typedef Node {
    mtype host = up;
    bit side;
    byte deaf_for; /* After its start, it claims nothing until its map can be trusted. */
    byte claim, claimed_for;
    byte sees[NODES]; /* Each node's claim, where one that it cannot reach has none. */
    byte stale[NODES]; /* For how many ticks that has been wrong. */
    byte lease_from = NOBODY, lease_left
}

Node node[NODES];
byte faults, cuts, cut_for;
byte whole_for = TERM + 3 * LAG; /* Ticks since the parts last joined. */
bool has_taken_over;
bool is_seated;
byte n, m, holder; /* The choices of one step. */

#define is_split (node[1].side || node[2].side || node[0].side)
#define reaches(a, b) (node[a].host == up && node[b].host == up && node[a].side == node[b].side)
#define truth(a, b) (reaches(a, b) -> node[b].claim : UNCLAIMED)
#define seen(a, b) (a == b -> node[a].claim : node[a].sees[b])
#define on_air(a) (node[a].lease_left > 0)
#define twice (on_air(0) + on_air(1) + on_air(2) > 1)

#define never_twice (!twice)
#define only_while_apart_or_joining (!twice || is_split || whole_for <= 4 * LAG)
#define only_within_a_term_of_joining (!twice || is_split || whole_for < TERM + 3 * LAG)
/* These must fail, or the model is safe only because nothing happens in it. */
#define no_takeover (!(has_taken_over && node[0].host == down && on_air(2)))
#define never_two_parts_on_air (!(twice && is_split))

/* A settled claim outranks a new one, and then the lower number wins. */
inline find_holder(a) {
    holder = (seen(a, 0) == SETTLED -> 0 : (seen(a, 1) == SETTLED -> 1 : (seen(a, 2) == SETTLED -> 2 :
             (seen(a, 0) -> 0 : (seen(a, 1) -> 1 : (seen(a, 2) -> 2 : NOBODY))))))
}

inline follow(a) {
    find_holder(a);
    if
    :: node[a].claim == CLAIMED && holder != a -> node[a].claim = UNCLAIMED; node[a].claimed_for = 0
    :: else
    fi;
#ifndef NO_DROP
    if
    :: node[a].lease_from != holder -> node[a].lease_from = NOBODY; node[a].lease_left = 0
    :: else
    fi
#endif
}

#define leased_by(h, a) (on_air(a) && node[a].lease_from == h)
#define is_free(h, a) (leased_by(h, 0) + leased_by(h, 1) + leased_by(h, 2) == leased_by(h, a))
#ifdef NO_FENCE
#define is_heeded true
#else
#define is_heeded (holder == n)
#endif

/* Node n acts, with node m where it takes two. Any node may claim a seat that it finds empty. */
inline act() {
    if
    :: n != m && node[n].sees[m] != truth(n, m) ->
        node[n].sees[m] = truth(n, m); node[n].stale[m] = 0; follow(n)
    :: n == m && !node[n].deaf_for ->
        find_holder(n);
        if
        :: holder == NOBODY -> node[n].claim = (WAIT -> CLAIMED : SETTLED); follow(n)
        :: else
        fi
    :: node[n].claim == SETTLED && reaches(n, m) && is_free(n, m) ->
        find_holder(n); is_seated = holder == n; find_holder(m);
        if
        :: is_seated && is_heeded ->
            node[m].lease_from = n; node[m].lease_left = TERM;
            has_taken_over = has_taken_over || (n == 1 && faults)
        :: else
        fi
    :: else
    fi
}

inline stop(state) {
    faults++;
    node[n].host = state; node[n].claim = UNCLAIMED; node[n].claimed_for = 0;
    for (m : 0 .. NODES - 1) { node[n].sees[m] = UNCLAIMED; node[n].stale[m] = 0 };
    /* A holder that comes back is another one. */
    for (m : 0 .. NODES - 1) {
        node[m].lease_from = (node[m].lease_from == n && node[m].host == hung -> NOBODY : node[m].lease_from)
    }
}

inline befall() {
    if
    :: faults < FAULTS && node[n].host == up ->
        stop(down); node[n].lease_from = NOBODY; node[n].lease_left = 0
#ifdef HANGS
    /* Its agent stops, and its forwarder keeps to the last lease. */
    :: faults < FAULTS && node[n].host == up -> stop(hung)
#endif
    :: node[n].host == down -> node[n].host = up; node[n].deaf_for = LAG + 1
    :: cuts < CUTS && !is_split -> cuts++; node[n].side = 1
    :: node[n].side -> node[n].side = 0; cut_for = 0; whole_for = 0
    :: else
    fi
}

#define is_late(a, b) (node[a].host == up && node[a].stale[b] >= LAG && node[a].sees[b] != truth(a, b))
#define may_tick (!(is_late(0, 1) || is_late(0, 2) || is_late(1, 0) || is_late(1, 2) || \
    is_late(2, 0) || is_late(2, 1) || (CUT_TICKS && is_split && cut_for + 1 > CUT_TICKS)))

/* A claim settles only after a whole term in which no other was seen. */
#ifdef NO_WAIT_FOR_RIVAL
#define sees_rival(a) false
#else
#define sees_rival(a) (node[a].sees[0] || node[a].sees[1] || node[a].sees[2])
#endif

inline tick() {
    for (n : 0 .. NODES - 1) {
        for (m : 0 .. NODES - 1) {
            node[n].stale[m] = (n != m && node[n].host == up && node[n].sees[m] != truth(n, m) ->
                node[n].stale[m] + 1 : 0)
        }
    }
    for (n : 0 .. NODES - 1) {
        node[n].deaf_for = node[n].deaf_for - (node[n].deaf_for > 0);
        node[n].lease_left = node[n].lease_left - on_air(n);
        node[n].lease_from = (on_air(n) -> node[n].lease_from : NOBODY);
        /* A settled claim is given up only a little after it is beaten, in case that news is stale. */
        find_holder(n);
        node[n].claimed_for = (node[n].claim == CLAIMED && !sees_rival(n) ||
            node[n].claim == SETTLED && holder != n -> node[n].claimed_for + 1 : 0);
        if
        :: node[n].claim == SETTLED && node[n].claimed_for > LAG ->
            node[n].claim = UNCLAIMED; node[n].claimed_for = 0; follow(n)
        :: node[n].claim == CLAIMED && node[n].claimed_for >= WAIT ->
            node[n].claim = SETTLED; node[n].claimed_for = 0
        :: else
        fi
    }
    cut_for = cut_for + (CUT_TICKS && is_split);
    whole_for = whole_for + (whole_for < TERM + 3 * LAG)
}

active proctype cell() {
    do
    :: atomic {
        if
        :: select(n : 0 .. NODES - 1); select(m : 0 .. NODES - 1);
           if
           :: node[n].host == up -> act()
           :: else
           fi
        :: select(n : 0 .. NODES - 1); befall()
        :: may_tick -> d_step { tick(); skip }
        fi;
        assert(CLAIM);
        /* Or states that differ only in these would be searched again. */
        n = 0; m = 0; holder = 0; is_seated = false
    }
    od
}
