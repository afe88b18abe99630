# Windows, macOS and the oldest Rust, as far as Linux can try them.

WINDOWS=x86_64-pc-windows-gnu
MACOS=aarch64-apple-darwin

# Type-checking needs aws-lc's bindings and none of its C, for which there is no macOS compiler here.
without_aws_lc() {
  local version
  version=$(cargo pkgid aws-lc-sys | sed 's/.*@//; s/\./_/g')
  printf -- '--config=target.%s.aws_lc_%s.%s\n' "$1" "$version" 'rustc-cfg=["universal", "aws_lc_has_native_private_seed"]' "$1" "$version" 'include=""'
}

step_platforms() {
  local target flags
  need x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64 wine:wine
  rustup target add "$WINDOWS" "$MACOS" >/dev/null 2>&1 || unpack_debian_toolchain
  for target in "$WINDOWS" "$MACOS"; do
    mapfile -t flags < <(without_aws_lc "$target")
    cross clippy "$target" std "${flags[@]}" "${PUBLISHED[@]/#/--package=}" --all-features -- -D warnings
    echo "every crate type-checks for $target"
  done
  x86_64-w64-mingw32-gcc -shared -o target/cross/bcryptprimitives.dll tests/steps/bcryptprimitives.c -ladvapi32
  export WINEPATH="$PWD/target/cross" WINEPREFIX="$TOOLS/wine" WINEDEBUG=-all
  export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine
  cross test "$WINDOWS" std -p tokenkeeper --features keychain --test file_store --test keychain -- --include-ignored
}

# These build with an older Rust than the stores and the test kit.
OLD_RUST_CRATES=(tokenkeeper{-core,,-reqwest,-ureq,-tower})
# Where rustup cannot fetch that, Debian has it.
OLD_RUST_DEBIAN=1.85.0+dfsg3-1~deb12u3

rust_version() {
  sed -nE 's/^rust-version = "(.*)"/\1/p' "$1"
}

# old_cargo VERSION ARGUMENTS...
old_cargo() {
  local root="$TOOLS/rust-$1" package
  if [[ ! -d $root ]] && rustup toolchain install "$1" --profile minimal --no-self-update >/dev/null 2>&1; then
    cargo "+$1" "${@:2}"
    return
  fi
  [[ $OLD_RUST_DEBIAN == "$1".* ]] || fail "run: rustup toolchain install $1"
  if [[ ! -e $root/ready ]]; then
    install_packages libllvm19 libcurl4 libhttp-parser2.9 libpcre3 libssh2-1
    mkdir -p "$root"
    (
      cd "$root"
      apt-get -qq download {rustc-web,cargo-web,libstd-rust-web-dev,"libstd-rust-web-$1"}="$OLD_RUST_DEBIAN" 2>/dev/null
      for package in *.deb; do dpkg -x "$package" . && rm "$package"; done
      touch ready
    )
  fi
  RUSTC="$root/usr/bin/rustc" LD_LIBRARY_PATH="$root/usr/lib:$root/usr/lib/$(uname -m)-linux-gnu" \
    "$root/usr/bin/cargo" "${@:2}"
}

# As an adopter has it: a project outside the workspace, whose lock file is resolved for that Rust.
step_msrv() {
  local version crate features
  need node:nodejs
  version=$(rust_version core/Cargo.toml)
  OUTSIDE=$(mktemp -d)
  trap 'rm -rf "$OUTSIDE"' EXIT
  cargo init --quiet --vcs none --lib --name adopter "$OUTSIDE"
  sed -i "/^edition/a rust-version = \"$version\"" "$OUTSIDE/Cargo.toml"
  for crate in "${OLD_RUST_CRATES[@]}"; do
    # The keychain's crates need a newer one.
    features=$(features_of "$crate" | sed -E 's/\b(default|keychain)\b//g')
    cargo add --quiet --manifest-path "$OUTSIDE/Cargo.toml" --features "$features" \
      --path "$(cargo pkgid "$crate" | sed -E 's/^path\+file:..//; s/#.*//')"
  done
  old_cargo "$version" build --quiet --manifest-path "$OUTSIDE/Cargo.toml" --target-dir target/msrv
  ! grep -q '^name = "loom"' "$OUTSIDE/Cargo.lock" || fail "loom is in an adopter's lock file"
  echo "${OLD_RUST_CRATES[*]} build with Rust $version, with every feature but keychain"

  version=$(rust_version Cargo.toml)
  if rustup toolchain install "$version" --profile minimal --no-self-update >/dev/null 2>&1; then
    cargo "+$version" build --quiet --locked --target-dir target/msrv "${PUBLISHED[@]/#/--package=}" --all-features
    echo "every crate builds with Rust $version"
  else
    echo "NOT BUILT with Rust $version, which rustup cannot fetch; clippy checks that the other crates use no newer API"
    cargo clippy --quiet --locked "${PUBLISHED[@]/#/--package=}" --all-features -- -D clippy::incompatible_msrv
  fi
}
