# The first promise: a program written against a release keeps working.

# describe_api FOLDER NAME: rustdoc's JSON for the workspace in FOLDER, in target/api/NAME. Left to
# itself, cargo-semver-checks would build all the dependencies twice for each crate.
describe_api() {
  local out="$CHECKOUT/target/api/$2"
  rm -rf "$out" && mkdir -p "$out"
  (
    cd "$1"
    export RUSTDOC="$CHECKOUT/tests/steps/rustdoc-json" CARGO_TARGET_DIR="$CHECKOUT/target"
    cargo doc --quiet --locked --no-deps --lib --all-features --workspace --exclude tokenkeeper-web 2>/dev/null
    mv "$CARGO_TARGET_DIR"/doc/tokenkeeper*.json "$out"
    cross doc "$WASM" std,panic_abort --no-deps -p tokenkeeper-web 2>/dev/null
    mv "$CARGO_TARGET_DIR/cross/$WASM/doc/tokenkeeper_web.json" "$out"
  )
}

step_semver() {
  local revision
  # It must know the compiler's format of rustdoc JSON, so raise this version along with Rust's.
  need_crate cargo-semver-checks cargo-semver-checks 0.51.0
  need_targets
  describe_api . new
  for revision in ${1:-"${RELEASES[@]}"}; do
    compare_api "$revision"
  done
}

compare_api() {
  local revision=$1 old="$PWD/target/api/sources" crate json feature
  rm -rf "$old" && mkdir -p "$old"
  git archive "$revision" | tar -xm -C "$old"
  # With our versions of the dependencies, most of them are built already.
  cp Cargo.lock "$old" && (cd "$old" && cargo metadata --quiet --format-version 1 >/dev/null)
  # A wrapper gives its crates other file names, or cargo would later take them for ours.
  RUSTC_WORKSPACE_WRAPPER=$(command -v env) describe_api "$old" old
  for crate in "${PUBLISHED[@]}"; do
    json=${crate//-/_}.json
    [[ -e target/api/old/$json ]] || { echo "$crate is new since $revision" && continue; }
    cargo semver-checks --release-type minor --baseline-rustdoc "target/api/old/$json" --current-rustdoc "target/api/new/$json"
    for feature in $(cd "$old" && features_of "$crate"); do
      [[ " $(features_of "$crate") " == *" $feature "* ]] || fail "$crate has lost its feature $feature"
    done
    echo "$crate keeps the API of $revision"
  done
}
