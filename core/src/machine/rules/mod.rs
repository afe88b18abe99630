//! What each event does. These are the only places where the parts meet.

mod answers;
mod audiences;
mod calls;
mod interruptions;
mod lasting;
mod reconcile;
mod rejections;
mod results;
mod revocation;
mod staleness;
mod state;
mod steps;
