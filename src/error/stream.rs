//! Why a stream was not sent, or was refused.

/// Why a stream was not sent, or was refused. A refused stream leaves the tree as it was.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum StreamError {
    #[error("the input is not a stream from `mendfs send`, or its first bytes are damaged")]
    NotAStream,
    #[error("the stream has format version {0}, which this mendfs does not know; upgrade it")]
    UnknownVersion(u32),
    #[error("the stream is cut short after {bytes} bytes, and the tree is unchanged{}", way_on(token))]
    Cut { bytes: u64, token: Option<String> },
    #[error(
        "the stream is damaged: the piece at byte {offset} fails its checksum. The tree is unchanged{}",
        way_on(token)
    )]
    Damaged { offset: u64, token: Option<String> },
    #[error("the stream makes no sense, and the tree is unchanged: {0}")]
    Unsound(&'static str),
    #[error(
        "the stream is too large: no space is left in the pool. The tree is unchanged, and what had arrived was dropped; \
         delete files or snapshots, or add a node"
    )]
    TooLarge,
    #[error(
        "the stream is from another base: it holds the changes since snapshot {0:?}, which this pool does not have. \
         Send it since a snapshot that both pools have, or in full"
    )]
    NoBase(String),
    #[error(
        "the target has changed since snapshot {0:?}, the stream's base, and that work would be overwritten. \
         `--force` does so, and keeps it in a snapshot"
    )]
    Diverged(String),
    #[error(
        "the target has files of its own, and a full stream would overwrite them. `--force` does so, and keeps them in a snapshot"
    )]
    NotEmpty,
    #[error("the pool already has this snapshot, as {0:?}")]
    AlreadyThere(String),
    #[error("the stream resumes after a part that this pool does not have; send it again without `--resume`")]
    Gap,
    #[error("the pool is receiving another stream; wait for that to end")]
    Busy,
    #[error("another command has taken this receive over, or has dropped it")]
    Superseded,
    #[error("snapshot {old:?} is not older than {new:?}, so there are no changes since it to send")]
    NotOlder { old: String, new: String },
    #[error(
        "{0:?} is no token for this stream; give the same snapshots as before, and the token that `receive` printed"
    )]
    WrongToken(String),
    #[error("the target is this pool itself, or a copy of its nodes; make the second site with `mendfs init`")]
    SamePool,
}

fn way_on(token: &Option<String>) -> String {
    token.as_ref().map_or_else(String::new, |token| {
        format!(
            ". What has arrived is kept: add `--resume {token}` to `send` for the rest, or drop it with `receive --abort`"
        )
    })
}
