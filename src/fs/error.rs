//! Why an operation on files failed, and the one place where that becomes an errno.

use mendfs_error::Error;
use mendfs_meta::IndexError;
use rustix::io::Errno;

/// Why an operation on files failed.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum FsError {
    #[error("there is no such file")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("it is not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("a directory cannot have a second name")]
    LinkToDirectory,
    #[error("the file has too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("the operation makes no sense for this file")]
    Invalid,
    #[error("there is nothing of the kind past that offset")]
    PastEnd,
    #[error("there is no such attribute")]
    NoXattr,
    #[error("the attribute's name is empty or too long")]
    XattrName,
    #[error("the attribute's value is too long")]
    XattrTooLarge,
    #[error("the file has too many attributes")]
    TooManyXattrs,
    #[error("the file is immutable or append-only")]
    Protected,
    #[error("the quota is used up")]
    OverQuota,
    #[error("the names are under different quotas")]
    CrossesQuota,
    #[error(transparent)]
    Volume(#[from] Error),
}

impl From<IndexError> for FsError {
    fn from(error: IndexError) -> Self {
        Self::Volume(error.into())
    }
}

impl FsError {
    /// The number that a system call would fail with.
    pub fn errno(&self) -> i32 {
        let errno = match self {
            Self::NotFound | Self::Volume(Error::NoSuchFile) => Errno::NOENT,
            Self::Exists => Errno::EXIST,
            Self::NotDirectory => Errno::NOTDIR,
            Self::IsDirectory => Errno::ISDIR,
            Self::NotEmpty => Errno::NOTEMPTY,
            Self::NameTooLong => Errno::NAMETOOLONG,
            Self::LinkToDirectory | Self::Protected => Errno::PERM,
            Self::OverQuota => Errno::DQUOT,
            Self::CrossesQuota => Errno::XDEV,
            Self::TooManyLinks => Errno::MLINK,
            Self::TooLarge => Errno::FBIG,
            Self::Invalid | Self::Volume(Error::NoSuchPolicy { .. } | Error::HotPolicy(_)) => Errno::INVAL,
            Self::PastEnd => Errno::NXIO,
            Self::NoXattr => Errno::NODATA,
            Self::XattrName => Errno::RANGE,
            Self::XattrTooLarge => Errno::TOOBIG,
            Self::TooManyXattrs | Self::Volume(Error::NoSpace | Error::NoRoomToRestore(_)) => Errno::NOSPC,
            Self::Volume(Error::ReadOnly | Error::Frozen) => Errno::ROFS,
            Self::Volume(_) => Errno::IO,
        };
        errno.raw_os_error()
    }
}
