# The steps that run on the host's own toolchain.

PUBLISHED=(tokenkeeper{-core,,-reqwest,-ureq,-tower,-redis,-postgres,-web,-test})

# A flag of its own means a build folder of its own, or each step would undo the other's.
loom_cargo() {
  RUSTFLAGS="--cfg tokenkeeper_loom" CARGO_TARGET_DIR=target/loom cargo "$@"
}

step_lint() {
  local manifest
  for manifest in . fuzz tests/bench tests/adopters; do
    (cd "$manifest" && cargo fmt --check)
  done
  cargo clippy --quiet --locked --workspace --all-features --all-targets -- -D warnings
  loom_cargo clippy --quiet --locked -p tokenkeeper --lib --profile test -- -D warnings
  for manifest in fuzz tests/bench; do
    cargo clippy --quiet --locked --manifest-path "$manifest/Cargo.toml" --target-dir target --all-targets -- -D warnings
  done
  cargo check --quiet --locked --workspace --all-features
  RUSTDOCFLAGS="-D warnings" cargo doc --quiet --locked --workspace --all-features --no-deps
}

step_plain() {
  cargo test --quiet --locked --workspace --all-features
}

step_sim() {
  cargo run --quiet --locked --profile sim -p tokenkeeper-sim -- "$@"
}

# A workspace of their own, so that plain `cargo test` need not build them.
step_adopters() {
  need_mariadb
  local arguments=(--quiet --locked --manifest-path tests/adopters/Cargo.toml --target-dir target)
  cargo clippy "${arguments[@]}" --all-targets -- -D warnings
  cargo test "${arguments[@]}"
}

# The lowest version of an HTTP client that Cargo.toml allows.
lowest() {
  sed -nE "s/^$1 = \{ version = \"([0-9.]+)\".*/\1/p" Cargo.toml
}

step_lowest() {
  local client
  cp Cargo.lock target/Cargo.lock.kept
  trap 'mv target/Cargo.lock.kept Cargo.lock' EXIT
  for client in reqwest ureq; do
    cargo update --quiet "$client" --precise "$(lowest "$client")"
  done
  cargo test --quiet --workspace --all-features --test scenarios
  echo "the scenarios pass on reqwest $(lowest reqwest) and ureq $(lowest ureq)"
}

RELEASES=(9790eb8 bcd2569)

# Builds the interop client as each release had it, to run beside ours.
need_releases() {
  local release sources="$PWD/target/released"
  export RELEASED_INTEROP="$TOOLS/bin/interop"
  for release in "${RELEASES[@]}"; do
    [[ ! -x $RELEASED_INTEROP-$release ]] || continue
    git cat-file -e "$release" || fail "the tests need the commit $release; run: git fetch --unshallow"
    echo "building the release $release"
    mkdir -p "$sources/$release" "$TOOLS/bin"
    git archive "$release" | tar -xm -C "$sources/$release"
    (cd "$sources/$release" && CARGO_PROFILE_DEV_DEBUG=false cargo build --quiet --locked --target-dir ../target --bin interop)
    mv "$sources/target/debug/interop" "$RELEASED_INTEROP-$release"
  done
  rm -rf "$sources"
}

step_real() {
  need_servers
  need_browser
  need_keychain
  need_releases
  # A storm opens a thousand connections, and keeps them.
  ulimit -n "$(ulimit -Hn)" 2>/dev/null || ulimit -n 10240
  cargo test --locked --workspace --all-features --test real -- --ignored --test-threads 1 --nocapture "$@"
}

step_models() {
  RUST_BACKTRACE=0 loom_cargo test --quiet --locked -p tokenkeeper --lib driver::races
  PROPTEST_CASES="${PROPTEST_CASES:-50000}" cargo test --locked --release -p tokenkeeper-model --tests -- \
    --include-ignored --test-threads 1 --nocapture
}

features_of() {
  cargo metadata --no-deps --format-version 1 | node -e '
    const { packages } = JSON.parse(require("fs").readFileSync(0));
    console.log(Object.keys(packages.find(({ name }) => name === process.argv[1]).features).join(" "));' "$1"
}

dependencies_of() {
  cargo tree --locked -p "$1" --edges normal --prefix none | cut -d ' ' -f 1 | sort -u | grep -vx "$1" || true
}

step_features() {
  local crate feature runtimes
  need node:nodejs
  for crate in "${PUBLISHED[@]}"; do
    for feature in "" $(features_of "$crate"); do
      cargo clippy --quiet --locked -p "$crate" --no-default-features --features "$feature" -- -D warnings
    done
    echo "$crate builds with each feature alone; by default it has $(dependencies_of "$crate" | wc -l) dependencies"
  done
  for crate in tokenkeeper-core tokenkeeper tokenkeeper-ureq; do
    runtimes=$(dependencies_of "$crate" | grep -Ex 'tokio|smol|async-std|async-executor|async-io|futures-executor|mio' || true)
    [[ -z $runtimes ]] || fail "$crate depends on an async runtime: $runtimes"
  done
}

step_fuzz() {
  local target
  need c++:g++
  need_crate cargo-fuzz cargo-fuzz 0.13.2
  # Sanitizers need nightly, and the code under test has no unsafe. Short runs go unoptimised.
  local flags=(--sanitizer none)
  (($# > 0)) || flags+=(--dev)
  cargo fuzz build "${flags[@]}"
  for target in $(cargo fuzz list); do
    mkdir -p "fuzz/corpus/$target"
    cargo fuzz run "${flags[@]}" "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" -- \
      -max_total_time="${1:-5}" -seed=1 -dict=fuzz/words.dict >"target/fuzz-$target.log" 2>&1 ||
      { tail -n 60 "target/fuzz-$target.log" && fail "the fuzz target $target found a fault"; }
    echo "$target: $(grep '^Done' "target/fuzz-$target.log")"
  done
}

step_mutants() {
  need_crate cargo-mutants cargo-mutants 27.1.0
  local run=(cargo mutants --package tokenkeeper-core --file 'core/src/machine/**/*.rs'
    --jobs 2 --timeout 20 --output target --cargo-arg=--test=machine)
  export RUST_BACKTRACE=0
  # Few of the machine's tests need the wire layer, which is slow to build. Only survivors meet it.
  "${run[@]}" --no-default-features "$@" || "${run[@]}" --iterate
}
