//! The options' names, what each takes, and what to say of a name that is none of them.

use super::foreign;

/// What follows an option's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Takes {
    Nothing,
    Duration,
    Count,
    Expression,
    Policy,
    List,
    Arguments,
    Argument,
    OptionalName,
    Path,
}

/// When an option has its effect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    /// On first use, as the builder method of the same name.
    Once,
    /// On each call, with the arguments in scope.
    PerCall,
    /// In the macro.
    Expansion,
}

pub(super) struct Known {
    pub(super) name: &'static str,
    pub(super) takes: Takes,
    pub(super) when: When,
    pub(super) example: &'static str,
}

macro_rules! known {
    ($($name:literal $takes:ident $when:ident $example:literal,)*) => {
        &[$(Known { name: $name, takes: Takes::$takes, when: When::$when, example: concat!($name, $example) }),*]
    };
}

const KNOWN: &[Known] = known![
    "ttl" Duration Once " = \"30s\"",
    "capacity" Count Once " = 1000",
    "key" Expression PerCall " = user.id",
    "skip" Arguments Expansion "(db)",
    "cache_if" Expression Once " = |v| v.is_some()",
    "cache_errors" Nothing Expansion "",
    "refresh_if" Expression PerCall " = force",
    "track" Nothing Expansion "",
    "idle" Duration Once " = \"5m\"",
    "expires" Expression Once " = |v| v.lifetime",
    "stale" Duration Once " = \"10s\"",
    "jitter" Duration Once " = \"5s\"",
    "retry_after" Duration Once " = \"5s\"",
    "background" Expression PerCall " = tokio::spawn`, `background = |job| smol::spawn(job).detach()` or, on a sync function, `background = std::thread::spawn",
    "sweep" Duration Once " = \"1m\"",
    "wait" Duration Once " = \"2s\"",
    "weight" Expression Once " = |v| v.len()",
    "policy" Policy Once " = lru",
    "importance" Expression Once " = |v| v.rank",
    "on_evict" Expression Once " = |key, v, cause| ()",
    "last" Nothing Expansion "",
    "eq" Expression Once " = |old, new| old == new",
    "local" Nothing Expansion "",
    "scoped" Nothing Expansion "",
    "callback" Argument Expansion " = done",
    "batch" Argument Expansion " = ids",
    "in_order" Nothing Expansion "",
    "cache" Expression PerCall " = self.field",
    "handle" OptionalName Expansion " = Name",
    "name" Expression Once " = \"prices\"",
    "tags" List PerCall " = [\"users\", format!(\"user:{id}\")]",
    "clock" Expression Once " = &CLOCK",
    "hasher" Expression Once " = RandomState::new()",
    "store" Expression Once " = STORE",
    "version" Count Once " = 2",
    "crate" Path Expansion " = ::memo_runtime",
];

/// On failure, the problem and then the fix.
pub(super) fn look_up(name: &str) -> Result<&'static Known, String> {
    let find = |name: &str| KNOWN.iter().find(|known| known.name == name);
    if let Some(known) = find(name) {
        return Ok(known);
    }
    let fix = match (foreign::advice(name), find(&name.to_lowercase())) {
        (Some(advice), _) => advice.to_owned(),
        (None, Some(ours)) => format!("write `{}`", ours.example),
        (None, None) => {
            let nearest =
                KNOWN.iter().min_by_key(|known| distance(&name.to_lowercase(), known.name));
            format!("did you mean `{}`?", nearest.map_or("", |known| known.name))
        }
    };
    Err(format!("unknown option `{name}`; {fix}"))
}

/// The fewest insertions and deletions that turn `a` into `b`.
fn distance(a: &str, b: &str) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, x) in a.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.bytes().enumerate() {
            let cost = if x == y { diagonal } else { row[j].min(row[j + 1]) + 1 };
            diagonal = std::mem::replace(&mut row[j + 1], cost);
        }
    }
    row[b.len()]
}
