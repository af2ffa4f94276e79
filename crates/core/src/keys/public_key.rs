//! Signature algorithms, and the keys that ring verifies them with.

use ring::signature::{self as ring_sig, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};

use super::Unusable;

/// Has ring find out now what the processor can do. That is slow in a virtual machine, and a
/// process that forks afterwards hands the answer down.
pub fn prepare_cryptography() {
    std::hint::black_box(ring::digest::digest(&ring::digest::SHA256, &[]));
}

/// A JWS algorithm (RFC 7518, section 3.1). `none` and HMAC are left out on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are the RFC's")]
pub enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    EdDSA,
}

impl Algorithm {
    /// Every supported algorithm.
    pub const ALL: [Self; 9] = {
        use Algorithm::*;
        [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA]
    };

    /// The value of `alg`.
    pub fn name(self) -> &'static str {
        ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"][self as usize]
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        // RFC 9864 gives EdDSA on this curve a name of its own.
        let name = if name == "Ed25519" { "EdDSA" } else { name };
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Curve {
    P256,
    P384,
    Ed25519,
}

impl Curve {
    pub(super) fn coordinate_bytes(self) -> usize {
        if self == Self::P384 { 48 } else { 32 }
    }

    fn algorithm(self) -> (Algorithm, &'static dyn VerificationAlgorithm) {
        match self {
            Self::P256 => (Algorithm::ES256, &ring_sig::ECDSA_P256_SHA256_FIXED),
            Self::P384 => (Algorithm::ES384, &ring_sig::ECDSA_P384_SHA384_FIXED),
            Self::Ed25519 => (Algorithm::EdDSA, &ring_sig::ED25519),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum PublicKey {
    Rsa { n: Vec<u8>, e: Vec<u8> },
    Point(Curve, Vec<u8>),
}

impl PublicKey {
    pub(super) fn rsa(n: &[u8], e: &[u8]) -> Result<Self, Unusable> {
        let trimmed = |bytes: &[u8]| bytes[bytes.iter().take_while(|byte| **byte == 0).count()..].to_vec();
        let (n, e) = (trimmed(n), trimmed(e));
        let bits = n.len() * 8 - n.first().map_or(0, |byte| byte.leading_zeros() as usize);
        if !(2048..=8192).contains(&bits) {
            return Err(Unusable::Weak { bits });
        }
        if e == [1] || e.len() > 4 || e.last().is_none_or(|byte| byte % 2 == 0) {
            return Err(Unusable::other("its RSA exponent is not valid"));
        }
        Ok(Self::Rsa { n, e })
    }

    /// Takes an uncompressed SEC 1 point, or the 32 bytes of an Ed25519 key.
    pub(super) fn point(curve: Curve, point: Vec<u8>) -> Result<Self, Unusable> {
        let well_formed = match curve {
            Curve::Ed25519 => point.len() == curve.coordinate_bytes(),
            _ => point.len() == 1 + 2 * curve.coordinate_bytes() && point[0] == 4,
        };
        if well_formed {
            Ok(Self::Point(curve, point))
        } else {
            Err(Unusable::other("its point is compressed or has the wrong size"))
        }
    }

    pub(super) fn fits(&self, algorithm: Algorithm) -> bool {
        match self {
            Self::Rsa { .. } => rsa_parameters(algorithm).is_some(),
            Self::Point(curve, _) => curve.algorithm().0 == algorithm,
        }
    }

    pub(super) fn signature_bytes(&self) -> usize {
        match self {
            Self::Rsa { n, .. } => n.len(),
            Self::Point(curve, _) => 2 * curve.coordinate_bytes(),
        }
    }

    /// The algorithm must be one that [`Self::fits`].
    pub(super) fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Rsa { n, e } => rsa_parameters(algorithm).is_some_and(|parameters| {
                RsaPublicKeyComponents { n, e }.verify(parameters, message, signature).is_ok()
            }),
            Self::Point(curve, point) => {
                UnparsedPublicKey::new(curve.algorithm().1, point).verify(message, signature).is_ok()
            }
        }
    }
}

fn rsa_parameters(algorithm: Algorithm) -> Option<&'static ring_sig::RsaParameters> {
    match algorithm {
        Algorithm::RS256 => Some(&ring_sig::RSA_PKCS1_2048_8192_SHA256),
        Algorithm::RS384 => Some(&ring_sig::RSA_PKCS1_2048_8192_SHA384),
        Algorithm::RS512 => Some(&ring_sig::RSA_PKCS1_2048_8192_SHA512),
        Algorithm::PS256 => Some(&ring_sig::RSA_PSS_2048_8192_SHA256),
        Algorithm::PS384 => Some(&ring_sig::RSA_PSS_2048_8192_SHA384),
        Algorithm::PS512 => Some(&ring_sig::RSA_PSS_2048_8192_SHA512),
        Algorithm::ES256 | Algorithm::ES384 | Algorithm::EdDSA => None,
    }
}
