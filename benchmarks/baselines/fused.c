/* The population run as one fused loop over ages, with classical RK4 on fixed steps. */
#include <string.h>

enum { S, IE, DE, IN, DN, C, D, H, R, COMPARTMENTS };
enum { IE_DE, DE_IN, DE_DN, IN_DN, IN_R, DE_C, DN_C, C_D, IE_H, DE_H, IN_H, DN_H, C_H, D_H, C_DEATH, D_DEATH, H_DEATH };
enum { AGES = 200, PAD = 8, ROW = PAD + AGES, START = 1880, RESCALE = 1950, END = 2020 };
static const int BAND_EDGES[] = {0, 1, 10, 30, AGES};
static const double SEX_AT_BIRTH[] = {0.4926, 0.5074};

/* The cell before each row's first age holds half the births, so that they arrive by ageing. */
typedef double State[COMPARTMENTS][2][ROW] __attribute__((aligned(64)));

typedef struct {
    const double (*rate)[2][AGES], (*net_loss)[2][AGES], (*fertility)[AGES];
    const double *years, *chronic, *waifw, *vaccination, *people_1950;
    double alpha, by_positive_mother, by_negative_mother;
} Model;

/* With k the slope at y: next = base + reach * k, and sum += weight * k. */
static inline void stage(const Model *m, int i, double t, double vaccination, State y, State base,
                         double reach, State next, double weight, State sum) {
    double late = (t - m->years[i]) / (m->years[i + 1] - m->years[i]), early = 1 - late;
    double infectivity[AGES] = {0}, everyone[AGES] = {0}, force[AGES], infectious[4], births = 0, infected = 0;
    for (int s = 0; s < 2; s++)
        for (int a = 0; a < AGES; a++) {
#define Y(c) y[c][s][PAD + a]
            double positive = Y(IE) + Y(DE), negative = Y(IN) + Y(DN) + Y(C) + Y(D) + Y(H);
            double all = Y(S) + positive + negative + Y(R);
            infectivity[a] += m->alpha * positive + negative;
            everyone[a] += all;
            double fertility = (1 - s) * (early * m->fertility[i][a] + late * m->fertility[i + 1][a]);
            births += fertility * all;
            infected += fertility * (m->by_positive_mother * positive + m->by_negative_mother * negative);
        }
    for (int b = 0; b < 4; b++) {
        double above = 0, below = 0;
        for (int a = BAND_EDGES[b]; a < BAND_EDGES[b + 1]; a++) above += infectivity[a], below += everyone[a];
        infectious[b] = above / below;
    }
    for (int b = 0; b < 4; b++) {
        double total = 0;
        for (int other = 0; other < 4; other++) total += m->waifw[4 * b + other] * infectious[other];
        for (int a = BAND_EDGES[b]; a < BAND_EDGES[b + 1]; a++) force[a] = total;
    }
    for (int s = 0; s < 2; s++) {
        y[S][s][PAD - 1] = SEX_AT_BIRTH[s] * (births - infected) / 2;
        y[IE][s][PAD - 1] = SEX_AT_BIRTH[s] * infected / 2;
#pragma GCC ivdep
        for (int a = 0; a < AGES; a++) {
#define FLOW(name, source) const double name##_ = m->rate[name][s][a] * Y(source)
            FLOW(IE_DE, IE); FLOW(IE_H, IE); FLOW(DE_IN, DE); FLOW(DE_DN, DE); FLOW(DE_C, DE); FLOW(DE_H, DE);
            FLOW(IN_DN, IN); FLOW(IN_R, IN); FLOW(IN_H, IN); FLOW(DN_C, DN); FLOW(DN_H, DN); FLOW(C_D, C);
            FLOW(C_H, C); FLOW(C_DEATH, C); FLOW(D_H, D); FLOW(D_DEATH, D); FLOW(H_DEATH, H);
            double loss = 2 + early * m->net_loss[i][s][a] + late * m->net_loss[i + 1][s][a];
            double caught = force[a] * Y(S), carried = caught * m->chronic[a];
            double vaccinated = (a < 2) * vaccination * Y(S);
#define MOVE(c, net) { \
    double k = 2 * y[c][s][PAD + a - 1] - loss * Y(c) + (net); \
    next[c][s][PAD + a] = base[c][s][PAD + a] + reach * k; \
    sum[c][s][PAD + a] += weight * k; }
            MOVE(S, -caught - vaccinated)
            MOVE(IE, carried - IE_DE_ - IE_H_)
            MOVE(DE, IE_DE_ - DE_IN_ - DE_DN_ - DE_C_ - DE_H_)
            MOVE(IN, DE_IN_ - IN_DN_ - IN_R_ - IN_H_)
            MOVE(DN, DE_DN_ + IN_DN_ - DN_C_ - DN_H_)
            MOVE(C, DE_C_ + DN_C_ - C_D_ - C_H_ - C_DEATH_)
            MOVE(D, C_D_ - D_H_ - D_DEATH_)
            MOVE(H, IE_H_ + DE_H_ + IN_H_ + DN_H_ + C_H_ + D_H_ - H_DEATH_)
            MOVE(R, caught - carried + vaccinated + IN_R_)
        }
    }
}

static void rescale(State y, const double *people) {
    for (int s = 0; s < 2; s++)
        for (int a = 0; a < AGES; a++) {
            double all = 0;
            for (int c = 0; c < COMPARTMENTS; c++) all += Y(c);
            for (int c = 0; c < COMPARTMENTS; c++) Y(c) *= people[s * AGES + a] / all;
        }
}

/* `people` holds the first state, and is given the last. */
void population_run(const Model *m, int year_count, int steps_a_year, double (*people)[2][AGES]) {
    State y = {0}, u = {0}, v = {0}, sum;
    double h = 1.0 / steps_a_year;
    for (int row = 0; row < 2 * COMPARTMENTS; row++)
        memcpy(&y[row / 2][row % 2][PAD], people[row / 2][row % 2], sizeof people[0][0]);
    for (int year = START, i = 0; year < END; year++) {
        if (year == RESCALE) rescale(y, m->people_1950);
        double vaccination = m->vaccination[year - START];
        for (int step = 0; step < steps_a_year; step++) {
            double t = year + step * h;
            while (i < year_count - 2 && m->years[i + 1] <= t) i++;
            memcpy(sum, y, sizeof y);
            stage(m, i, t, vaccination, y, y, h / 2, u, h / 6, sum);
            stage(m, i, t + h / 2, vaccination, u, y, h / 2, v, h / 3, sum);
            stage(m, i, t + h / 2, vaccination, v, y, h, u, h / 3, sum);
            stage(m, i, t + h, vaccination, u, y, 0, v, h / 6, sum);
            memcpy(y, sum, sizeof y);
        }
    }
    for (int row = 0; row < 2 * COMPARTMENTS; row++)
        memcpy(people[row / 2][row % 2], &y[row / 2][row % 2][PAD], sizeof people[0][0]);
}
