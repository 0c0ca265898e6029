// Jobs: the list, and one job's leaderboard and model-by-day grid.

import { listPage } from "./list_page.js";

export function jobsPage({ signal }) {
  return listPage({ title: "Jobs", about: "", path: "/jobs", columns: [], signal });
}
export const jobPage = jobsPage;
