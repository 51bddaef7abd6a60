//! The options' names, what each takes, and what to say of a name that is none of them.

use std::fmt;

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
    /// When the body returns an error. The arguments are gone by then.
    OnError,
    /// In the macro.
    Expansion,
}

/// What the parser knows about one option.
pub(super) struct Known {
    pub(super) option: Opt,
    pub(super) name: &'static str,
    pub(super) takes: Takes,
    pub(super) when: When,
    pub(super) example: &'static str,
}

/// Declares [`Opt`] and [`KNOWN`] from one table, so that they cannot disagree. A row has the
/// variant, the name that the user writes, [`Takes`], [`When`], and the rest of an example.
macro_rules! options {
    ($($variant:ident $name:literal $takes:ident $when:ident $example:literal,)*) => {
        /// An option of the attribute. It displays as the name that the user writes.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Opt {
            $($variant),*
        }

        impl Opt {
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),*
                }
            }
        }

        const KNOWN: &[Known] = &[$(Known {
            option: Opt::$variant,
            name: $name,
            takes: Takes::$takes,
            when: When::$when,
            example: concat!($name, $example),
        }),*];
    };
}

options![
    Ttl "ttl" Duration Once " = \"30s\"",
    Capacity "capacity" Count Once " = 1000",
    Key "key" Expression PerCall " = user.id",
    Skip "skip" Arguments Expansion "(db)",
    CacheIf "cache_if" Expression Once " = |v| v.is_some()",
    CacheErrors "cache_errors" Nothing Expansion "",
    CloneError "clone_error" Expression OnError " = |e| anyhow!(\"{e:#}\")",
    ValidIf "valid_if" Expression PerCall " = |v| v.version >= wanted",
    RefreshIf "refresh_if" Expression PerCall " = force",
    Track "track" Nothing Expansion "",
    Idle "idle" Duration Once " = \"5m\"",
    Expires "expires" Expression Once " = |v| v.lifetime",
    Stale "stale" Duration Once " = \"10s\"",
    StaleIf "stale_if" Expression OnError " = |e| e.is_timeout()",
    Jitter "jitter" Duration Once " = \"5s\"",
    RetryAfter "retry_after" Duration Once " = \"5s\"",
    Background "background" Expression PerCall " = tokio::spawn`, `background = |job| smol::spawn(job).detach()` or, on a sync function, `background = std::thread::spawn",
    BackgroundLocal "background_local" Expression PerCall " = tokio::task::spawn_local` or `background_local = |job| executor.spawn(job).detach()",
    Sweep "sweep" Duration Once " = \"1m\"",
    Wait "wait" Duration Once " = \"2s\"",
    Weight "weight" Expression Once " = |v| v.len()",
    Policy "policy" Policy Once " = lru",
    Importance "importance" Expression Once " = |v| v.rank",
    OnEvict "on_evict" Expression Once " = |key, v, cause| ()",
    Last "last" Nothing Expansion "",
    Eq "eq" Expression Once " = |old, new| old == new",
    Local "local" Nothing Expansion "",
    Scoped "scoped" Nothing Expansion "",
    Callback "callback" Argument Expansion " = done",
    Batch "batch" Argument Expansion " = ids",
    InOrder "in_order" Nothing Expansion "",
    Cache "cache" Expression PerCall " = self.field",
    Handle "handle" OptionalName Expansion " = Name",
    Name "name" Expression Once " = \"prices\"",
    Tags "tags" List PerCall " = [\"users\", format!(\"user:{id}\")]",
    Clock "clock" Expression Once " = &CLOCK",
    Hasher "hasher" Expression Once " = std::hash::RandomState::new()",
    Store "store" Expression Once " = STORE",
    Version "version" Count Once " = 2",
    Crate "crate" Path Expansion " = ::memo_runtime",
];

impl fmt::Display for Opt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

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
