# Installing as a user would: the README's and the guides' own lines, in a folder outside the checkout.

# readme_block LANGUAGE CRATE [PAGE]: the page's first such block that names the crate.
readme_block() {
  awk -v fence='```'"$1" -v crate="$2" '
    index($0, fence) == 1 { inside = 1; block = ""; next }
    inside && $0 == "```" { if (index(block, crate)) { printf "%s", block; exit } inside = 0 }
    inside { block = block $0 "\n" }' "${3:-README.md}"
}

json_field() {
  node -p 'JSON.parse(require("fs").readFileSync(0))[process.argv[1]]' "$1"
}

control() {
  node -e 'fetch(process.argv[1], { method: "POST" }).then((it) => it.text()).then(console.log)' "$ISSUER/control/$1"
}

# quick_start FOLDER ADAPTER INSTALL_LINE
quick_start() {
  local run
  cargo new --quiet --vcs none "$1"
  readme_block rust "tokenkeeper_$2" |
    sed -E "s#https://(id|api).example.com#$ISSUER#; s#my-client#public#; s#/orders#/api/echo#" >"$1/src/main.rs"
  (
    cd "$1"
    CARGO_TERM_QUIET=true bash -ec "$3"
    [[ $(grep -c '^tokenkeeper' Cargo.toml) == 1 ]] || fail "$1 needs more than one tokenkeeper dependency"
    export REFRESH_TOKEN=$(control mint | json_field refresh_token)
    # The second run has a spent seed and a dead access token, so it works only through the store.
    for run in first second; do
      cargo run --quiet | grep -q '"client_id":"public"' || fail "the $run run in $1 was not served"
      control kill-access-tokens >/dev/null
    done
  )
  echo "the $2 quick start runs in $(basename "$1")"
}

# follow_guide NAME EXPECTED [ARGUMENTS]: runs a guide's program on the packages, in an empty folder.
follow_guide() {
  local page="docs/guides/$1.md" folder="$OUTSIDE/packages/guide-$1" line output
  line=$(readme_block sh "cargo add" "$page")
  cargo new --quiet --vcs none "$folder"
  readme_block rust "fn main" "$page" >"$folder/src/main.rs"
  (cd "$folder" && CARGO_TERM_QUIET=true bash -ec "$line" && sed -i -E 's/git = "[^"]*", //' Cargo.toml && cargo build --quiet)
  output=$(cd "$folder" && cargo run --quiet -- "${@:3}" 2>&1 <<</api/echo || true)
  [[ $output == *"$2"* ]] || fail "the $1 guide's program said: $output"
  echo "the $1 guide runs from the packages"
}

step_package() {
  local adapter archive line
  need_servers
  rm -rf target/package
  cargo package --quiet --locked --allow-dirty --no-verify "${PUBLISHED[@]/#/--package=}"

  OUTSIDE=$(mktemp -d)
  trap 'rm -rf "$OUTSIDE"' EXIT
  coproc OIDC { tests/servers/oidc/start 2>/dev/null; }
  read -r -t 60 line <&"${OIDC[0]}" || fail "oidc-provider ended, or was not ready within a minute"
  ISSUER=$(json_field issuer <<<"$line")
  export CARGO_TARGET_DIR="$PWD/target/outside" REPO="file://$PWD"

  # The unpacked archives stand in for the registry.
  mkdir -p "$OUTSIDE/packages/.cargo"
  echo "[patch.crates-io]" >"$OUTSIDE/packages/.cargo/config.toml"
  for archive in target/package/*.crate; do
    tar -xzf "$archive" -C "$OUTSIDE"
    archive=$(basename "$archive" .crate)
    echo "${archive%-*} = { path = \"$OUTSIDE/$archive\" }" >>"$OUTSIDE/packages/.cargo/config.toml"
  done
  for archive in "$OUTSIDE"/tokenkeeper*; do
    (cd "$OUTSIDE/packages" && cargo check --quiet --all-features --manifest-path "$archive/Cargo.toml")
  done

  for adapter in reqwest ureq; do
    line=$(readme_block sh "cargo add tokenkeeper-$adapter")
    quick_start "$OUTSIDE/$adapter-from-git" "$adapter" "$line"
    quick_start "$OUTSIDE/packages/$adapter-from-packages" "$adapter" \
      "echo 'tokenkeeper-$adapter = \"0.1\"' >>Cargo.toml${line#*\"\$REPO\"}"
  done

  export ISSUER API=$ISSUER TOKEN_URL=$ISSUER/token SECRET_FILE=$OUTSIDE/secret
  echo 'a+b:c%d e&f=g/h' >"$SECRET_FILE"
  CLIENT_ID=service follow_guide service "200 OK"
  CLIENT_ID=public DBUS_SESSION_BUS_ADDRESS=unix:path=$OUTSIDE/no-bus follow_guide cli "there is no keychain" status
  follow_guide platform "synced 98 customers"
  follow_guide sdk "the SDK stayed signed in"
  follow_guide runtime "100 requests shared one refresh"
  follow_guide mcp "give the server's URL"
}
