//! The app's own save of each new token.

use std::error::Error;

use tokenkeeper::NewToken;

use crate::plan::Feature;
use crate::token::Token;
use crate::world::ProcessRuntime;

pub(super) async fn save(
    ProcessRuntime { world, life }: ProcessRuntime,
    new: NewToken,
) -> Result<(), Box<dyn Error + Send + Sync>> {
    let delay = world.state().latency();
    world.clock.sleep(delay).await;
    let mut state = world.state();
    let text = new.access_token().or(new.cookie("access"));
    let process = state.history.lives[life].process;
    if state.trouble(Feature::ListenerFails, |it| it.process == process).is_some() {
        return Err(format!("cannot save {}", text.unwrap_or_default()).into());
    }
    state.show(format!("{new:?}"));
    let at = state.stamp();
    state.history.heard.extend(text.and_then(Token::find).map(|token| (life, token, at)));
    Ok(())
}
